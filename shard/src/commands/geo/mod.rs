//! Places on the Earth, kept in a sorted set whose scores encode them.
//!
//! - `grid`: points, distances, and the encoding.
//! - `area`, `polygon`: finding the members in a circle, a box or a polygon.
//! - `search`: GEOSEARCH and its older spellings.

mod area;
mod grid;
mod polygon;
mod search;

use grid::Point;

use super::prelude::*;
use super::sorted_sets::{AddOptions, add};
use crate::value::SortedSet;

pub fn commands() -> Vec<Command> {
    let mut rows = vec![
        on_key("geoadd", -5, GROW, geoadd)
            .syntax("key [NX|XX] [CH] (longitude:float latitude:float member)...")
            .about("Adds places to a sorted set."),
        on_key("geopos", -2, READ, geopos)
            .syntax("key [member...]")
            .about("Returns the coordinates of places."),
        on_key("geohash", -2, READ, geohash)
            .syntax("key [member...]")
            .about("Returns the geohashes of places."),
        on_key("geodist", -4, READ, geodist)
            .syntax("key member1 member2 [M|KM|FT|MI]")
            .about("Returns the distance between two places."),
    ];
    rows.extend(search::commands());
    rows
}

fn point(args: &mut Args) -> Result<Point> {
    Point::new(args.double()?, args.double()?)
}

fn meters_per_unit(args: &mut Args) -> Result<f64> {
    match args.keyword().as_deref() {
        Some(b"M") => Ok(1.0),
        Some(b"KM") => Ok(1000.0),
        Some(b"FT") => Ok(0.3048),
        Some(b"MI") => Ok(1609.34),
        _ => Err(Error::UnknownUnit),
    }
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn reply_with_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        reply.decimal(text.trim_end_matches('0').trim_end_matches('.'));
    }
}

fn reply_with_distance(reply: &mut Reply, distance: f64) {
    let parts = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", parts / 10_000, parts % 10_000));
}

fn geoadd(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let key = args.bytes()?;
    let mut options = AddOptions::default();
    loop {
        if args.accept("NX") {
            options.only_new = true;
        } else if args.accept("XX") {
            options.only_existing = true;
        } else if args.accept("CH") {
            options.count_changed = true;
        } else {
            break;
        }
    }
    let conflict = options.only_new && options.only_existing;
    if conflict || args.is_done() || !args.len().is_multiple_of(3) {
        return Err(Error::Syntax);
    }
    let mut elements = Vec::with_capacity(args.len() / 3);
    while !args.is_done() {
        let score = point(&mut args)?.score();
        elements.push((args.bytes()?, score));
    }
    add(view, key, &elements, options, reply)
}

fn geopos(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let set = view.read(args.bytes()?)?;
    reply.array(args.len());
    for member in args {
        match locate(set, member) {
            Some(point) => reply_with_point(reply, point),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let set = view.read(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|member| reply.bulk_or_null(locate(set, member).map(Point::geohash)));
    Ok(())
}

fn geodist(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let unit = match args.len() {
        0 => 1.0,
        1 => meters_per_unit(&mut args)?,
        _ => return Err(Error::Syntax),
    };
    let set = view.read(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => reply_with_distance(reply, from.meters_to(to) / unit),
        None => reply.null(),
    }
    Ok(())
}
