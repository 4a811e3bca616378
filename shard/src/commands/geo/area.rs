//! A circle, a box or a polygon on the map, and the members that lie in it.
//!
//! A search picks the level at which the centre's cell and its eight neighbours cover the area,
//! and measures each member of those cells. Without ASC or DESC the order of the cells shows in the
//! reply, and with ANY it decides the reply, so levels and order are the ones that Redis picks.

use std::ops::Range;

use super::grid::{Cell, EARTH_RADIUS_METERS, FINEST_LEVEL, Point};
use super::polygon::Polygon;
use crate::value::{Direction, Element, SortedSet};

const HALF_EQUATOR_METERS: f64 = 20_037_726.37;

/// Steps east and north.
const NEIGHBOURHOOD: [(i32, i32); 9] = [
    (0, 0),
    (0, 1),
    (0, -1),
    (1, 0),
    (-1, 0),
    (1, 1),
    (-1, 1),
    (1, -1),
    (-1, -1),
];

/// Lengths are in meters from the centre.
#[derive(Debug, Clone)]
pub enum Shape {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
    Polygon(Polygon),
}

#[derive(Debug, Clone, Copy)]
pub struct Area<'a> {
    pub centre: Point,
    pub shape: &'a Shape,
}

pub struct Match<'a> {
    pub member: Element<'a>,
    pub score: f64,
    pub meters: f64,
}

impl Area<'_> {
    pub fn search(self, set: &SortedSet) -> impl Iterator<Item = Match<'_>> {
        let candidates = self.cells().into_iter().flat_map(|cell| {
            let rank = |limit| set.count_scores_while(|score| score < limit);
            let scores = cell.scores();
            set.range(rank(scores.start)..rank(scores.end), Direction::Ascending)
        });
        candidates.filter_map(move |(member, score)| {
            Some(Match {
                meters: self.meters_if_inside(Point::from_score(score))?,
                member,
                score,
            })
        })
    }

    fn meters_if_inside(self, point: Point) -> Option<f64> {
        let meters = self.centre.meters_to(point);
        let inside = match *self.shape {
            Shape::Polygon(ref polygon) => polygon.contains(point),
            Shape::Circle { radius } => meters <= radius,
            Shape::Box {
                half_width,
                half_height,
            } => {
                let corner = Point {
                    longitude: self.centre.longitude,
                    latitude: point.latitude,
                };
                corner.meters_to(self.centre) <= half_height
                    && point.meters_to(corner) <= half_width
            }
        };
        inside.then_some(meters)
    }

    fn cells(self) -> Vec<Cell> {
        if Point::new(self.centre.longitude, self.centre.latitude).is_err() {
            // A polygon's centre can be nearer a pole than the map goes, so all of the map is searched.
            let quarter = Point {
                longitude: 0.0,
                latitude: 0.0,
            }
            .cell(1);
            return [(0, 0), (0, 1), (1, 0), (1, 1)]
                .map(|(east, north)| quarter.moved(east, north))
                .into();
        }
        let (longitudes, latitudes) = self.bounds();
        let mut level = self.first_level();
        let middle = self.centre.cell(level);
        let falls_short = middle.moved(0, 1).latitudes().end < latitudes.end
            || middle.moved(0, -1).latitudes().start > latitudes.start
            || middle.moved(1, 0).longitudes().end < longitudes.end
            || middle.moved(-1, 0).longitudes().start > longitudes.start;
        if falls_short && level > 1 {
            level -= 1;
        }
        let middle = self.centre.cell(level);
        let reaches = |step, wanted: &Range<f64>, covered: Range<f64>| match step {
            _ if level == 1 => true,
            1 => wanted.end >= covered.end,
            -1 => wanted.start <= covered.start,
            _ => true,
        };
        let mut cells = Vec::with_capacity(NEIGHBOURHOOD.len());
        for (east, north) in NEIGHBOURHOOD {
            let cell = middle.moved(east, north);
            if reaches(east, &longitudes, middle.longitudes())
                && reaches(north, &latitudes, middle.latitudes())
                && !cells.contains(&cell)
            {
                cells.push(cell);
            }
        }
        cells
    }

    /// A level whose cells are about as wide as the area. They narrow towards the poles.
    fn first_level(self) -> u32 {
        let reach = match *self.shape {
            Shape::Polygon(ref polygon) => polygon.reach_meters(self.centre),
            Shape::Circle { radius } => radius,
            Shape::Box {
                half_width,
                half_height,
            } => half_width.hypot(half_height),
        };
        let doubled = std::iter::successors(Some(reach), |meters| Some(meters * 2.0));
        let doublings = doubled
            .take(32)
            .filter(|&meters| meters < HALF_EQUATOR_METERS);
        let polar = [66.0, 80.0]
            .into_iter()
            .filter(|&limit| self.centre.latitude.abs() > limit);
        let level = doublings.count().saturating_sub(1 + polar.count());
        (level as u32).clamp(1, FINEST_LEVEL)
    }

    /// The longitudes and latitudes that the area spans.
    fn bounds(self) -> (Range<f64>, Range<f64>) {
        let (half_width, half_height) = match *self.shape {
            Shape::Polygon(ref polygon) => return polygon.bounds(),
            Shape::Circle { radius } => (radius, radius),
            Shape::Box {
                half_width,
                half_height,
            } => (half_width, half_height),
        };
        let Point {
            longitude,
            latitude,
        } = self.centre;
        let tall = (half_height / EARTH_RADIUS_METERS).to_degrees();
        let poleward_edge = (latitude.abs() + tall).to_radians();
        let wide = (half_width / EARTH_RADIUS_METERS / poleward_edge.cos()).to_degrees();
        (
            longitude - wide..longitude + wide,
            latitude - tall..latitude + tall,
        )
    }
}
