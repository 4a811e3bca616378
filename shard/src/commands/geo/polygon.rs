//! A polygon whose edges are straight in longitude and latitude.

use std::ops::Range;

use super::grid::Point;

#[derive(Debug, Clone)]
pub struct Polygon {
    pub vertices: Vec<Point>,
}

impl Polygon {
    /// Where the sum of the vertices points, as vectors from the Earth's centre.
    pub fn centre(&self) -> Point {
        let [x, y, z] = self.vertices.iter().fold([0.0; 3], |[x, y, z], vertex| {
            let (east, north) = (vertex.longitude.to_radians(), vertex.latitude.to_radians());
            [
                x + north.cos() * east.cos(),
                y + north.cos() * east.sin(),
                z + north.sin(),
            ]
        });
        Point {
            longitude: y.atan2(x).to_degrees(),
            latitude: z.atan2(x.hypot(y)).to_degrees(),
        }
    }

    /// The longitudes and latitudes that it spans.
    pub fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let span = |coordinate: fn(&Point) -> f64| {
            let degrees = self.vertices.iter().map(coordinate);
            degrees.clone().fold(f64::MAX, f64::min)..degrees.fold(f64::MIN, f64::max)
        };
        (span(|point| point.longitude), span(|point| point.latitude))
    }

    /// The distance to the farthest corner of its bounds.
    pub fn reach_meters(&self, from: Point) -> f64 {
        let (longitudes, latitudes) = self.bounds();
        let corners = [longitudes.start, longitudes.end]
            .into_iter()
            .flat_map(|longitude| {
                [latitudes.start, latitudes.end].map(|latitude| Point {
                    longitude,
                    latitude,
                })
            });
        corners
            .map(|corner| from.meters_to(corner))
            .fold(0.0, f64::max)
    }

    /// A point is inside if the way east from it crosses an odd number of edges.
    pub fn contains(&self, point: Point) -> bool {
        let edges =
            (self.vertices.iter()).zip(self.vertices.last().into_iter().chain(&self.vertices));
        let is_north = |vertex: &Point| vertex.latitude > point.latitude;
        let crossed = edges.filter(|(from, to)| {
            let (run, rise) = (to.longitude - from.longitude, to.latitude - from.latitude);
            is_north(from) != is_north(to)
                && point.longitude < from.longitude + run * (point.latitude - from.latitude) / rise
        });
        crossed.count() % 2 == 1
    }
}
