//! Points on the Earth, and the grid that makes a score of one.
//!
//! At level n the map is cut into 2^n columns and 2^n rows. A cell's code interleaves the bits of
//! its column and its row, so the cells inside it all start with that code. A score is the code at
//! level 26, and the points in any cell are therefore one range of scores. The constants, and the
//! order of the arithmetic, are those that make stored scores and replies equal to Redis's.

use std::ops::Range;

use crate::{Error, Result};

pub const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
pub const FINEST_LEVEL: u32 = 26;

/// A coordinate, which runs from minus this many degrees to plus.
#[derive(Debug, Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
/// Where the Web Mercator map ends.
const LATITUDE: Axis = Axis(85.051_128_78);
/// What standard geohashes use.
const WHOLE_LATITUDE: Axis = Axis(90.0);

impl Axis {
    fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn span(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(index.into())..edge(f64::from(index) + 1.0)
    }

    fn middle(self, span: Range<f64>) -> f64 {
        ((span.start + span.end) / 2.0).clamp(-self.0, self.0)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Result<Self> {
        if longitude.abs() > LONGITUDE.0 || latitude.abs() > LATITUDE.0 {
            return Err(Error::BadPoint(
                format!("{longitude:.6},{latitude:.6}").into(),
            ));
        }
        Ok(Self {
            longitude,
            latitude,
        })
    }

    /// The middle of the cell that `score` names.
    pub fn from_score(score: f64) -> Self {
        // ZADD can give any score. These are the codes that Valkey makes of those out of range.
        let code = match score {
            ..0.0 => score as i64 as u64,
            _ if score < u64::MAX as f64 => score as u64,
            _ => 0,
        };
        let cell = Cell {
            column: gather(code >> 1),
            row: gather(code),
            level: FINEST_LEVEL,
        };
        Self {
            longitude: LONGITUDE.middle(cell.longitudes()),
            latitude: LATITUDE.middle(cell.latitudes()),
        }
    }

    pub fn score(self) -> f64 {
        self.cell(FINEST_LEVEL).code() as f64
    }

    pub fn cell(self, level: u32) -> Cell {
        Cell {
            column: LONGITUDE.index(self.longitude, level),
            row: LATITUDE.index(self.latitude, level),
            level,
        }
    }

    /// The standard geohash. A score has bits for ten letters, and the eleventh is padding.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let cell = Cell {
            row: WHOLE_LATITUDE.index(self.latitude, FINEST_LEVEL),
            ..self.cell(FINEST_LEVEL)
        };
        std::array::from_fn(|place| match place {
            10 => b'0',
            _ => ALPHABET[(cell.code() >> (47 - 5 * place)) as usize % ALPHABET.len()],
        })
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.min(1.0).sqrt().asin()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub fn longitudes(self) -> Range<f64> {
        LONGITUDE.span(self.column, self.level)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDE.span(self.row, self.level)
    }

    /// The scores of the points inside.
    pub fn scores(self) -> Range<f64> {
        let score = |code: u64| (code << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.code())..score(self.code() + 1)
    }

    /// The cell so many steps away, going round at the map's edges.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Self {
            column: step(self.column, east),
            row: step(self.row, north),
            ..self
        }
    }

    fn code(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }
}

/// `MASKS[n]` keeps every other run of 2^n bits.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves bit n to bit 2n.
fn spread(index: u32) -> u64 {
    let widen = |bits: u64, n: usize| (bits | bits << (1 << n)) & MASKS[n];
    (0..5).rev().fold(index.into(), widen)
}

/// Moves bit 2n to bit n.
fn gather(code: u64) -> u32 {
    let narrow = |bits: u64, n: usize| (bits | bits >> (1 << n)) & MASKS[n + 1];
    (0..5).fold(code & MASKS[0], narrow) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_keeps_a_point_to_within_a_meter_and_lies_in_its_cells() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let point = Point::new(rng.f64() * 360.0 - 180.0, rng.f64() * 170.0 - 85.0).unwrap();
            assert!(Point::from_score(point.score()).meters_to(point) < 1.0);
            let cell = point.cell(rng.u32(1..=FINEST_LEVEL));
            assert!(cell.scores().contains(&point.score()));
        }
    }
}
