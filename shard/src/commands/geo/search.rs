//! GEOSEARCH, GEOSEARCHSTORE, and the GEORADIUS commands that came before them.

use keyloom_protocol::{Words, parse_double};

use super::area::{Area, Match, Shape};
use super::grid::Point;
use super::polygon::Polygon;
use super::{locate, meters_per_unit, point, reply_with_distance, reply_with_point};
use crate::Footprint;
use crate::commands::prelude::*;
use crate::value::{Direction, SortedSet};

pub fn commands() -> Vec<Command> {
    use Storing::{Always, Never, Optional};
    use Syntax::{AroundMember, AroundPoint, Named};
    let after_point = Keys::Custom(|words, footprint| radius_keys(words, 6, footprint));
    let after_member = Keys::Custom(|words, footprint| radius_keys(words, 5, footprint));
    vec![
        on_key("geosearch", -7, READ, |v, a, r| {
            search(v, a, r, Named, Never)
        })
        .syntax(
            "key [FROMMEMBER member|FROMLONLAT longitude:float latitude:float] (BYRADIUS \
                 radius:float (M|KM|FT|MI)|BYBOX width:float height:float \
                 (M|KM|FT|MI)|BYPOLYGON vertices:int (longitude:float latitude:float)...) \
                 [COUNT count:int [ANY]] [ASC|DESC] [WITHCOORD] [WITHDIST] [WITHHASH]",
        )
        .about("Returns the places in a circle, a box or a polygon."),
        row("geosearchstore", -8, GROW, Keys::FIRST_TWO, |v, a, r| {
            search(v, a, r, Named, Always)
        })
        .access(KeyAccess::Store)
        .syntax(
            "destination:key source:key [FROMMEMBER member|FROMLONLAT longitude:float \
                 latitude:float] (BYRADIUS radius:float (M|KM|FT|MI)|BYBOX width:float \
                 height:float (M|KM|FT|MI)|BYPOLYGON vertices:int (longitude:float \
                 latitude:float)...) [COUNT count:int [ANY]] [ASC|DESC] [STOREDIST]",
        )
        .about("Stores the places in a circle, a box or a polygon."),
        row(
            "georadius",
            -6,
            GROW | Flags::MAY_STORE,
            after_point,
            |v, a, r| search(v, a, r, AroundPoint, Optional),
        )
        .access(KeyAccess::Copy)
        .syntax(
            "key longitude:float latitude:float radius:float (M|KM|FT|MI) [WITHCOORD] \
                 [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC] [STORE \
                 destination:key|STOREDIST destination:key]",
        )
        .places(&[
            KeyPlace::FIRST,
            KeyPlace::After("STORE", 6),
            KeyPlace::After("STOREDIST", 6),
        ])
        .about("Returns or stores the places around a point."),
        on_key("georadius_ro", -6, READ, |v, a, r| {
            search(v, a, r, AroundPoint, Never)
        })
        .syntax(
            "key longitude:float latitude:float radius:float (M|KM|FT|MI) [WITHCOORD] \
                 [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC]",
        )
        .about("GEORADIUS without STORE."),
        row(
            "georadiusbymember",
            -5,
            GROW | Flags::MAY_STORE,
            after_member,
            |v, a, r| search(v, a, r, AroundMember, Optional),
        )
        .access(KeyAccess::Copy)
        .syntax(
            "key member radius:float (M|KM|FT|MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT \
                 count:int [ANY]] [ASC|DESC] [STORE destination:key|STOREDIST destination:key]",
        )
        .places(&[
            KeyPlace::FIRST,
            KeyPlace::After("STORE", 5),
            KeyPlace::After("STOREDIST", 5),
        ])
        .about("Returns or stores the places around a member."),
        on_key("georadiusbymember_ro", -5, READ, |v, a, r| {
            search(v, a, r, AroundMember, Never)
        })
        .syntax(
            "key member radius:float (M|KM|FT|MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT \
                 count:int [ANY]] [ASC|DESC]",
        )
        .about("GEORADIUSBYMEMBER without STORE."),
    ]
}

/// The source, and the last destination among the options, which start at word `at`.
fn radius_keys(words: Words, mut at: usize, footprint: &mut Footprint) {
    footprint.key(1);
    let mut destination = None;
    while at + 1 < words.len() {
        let option = words.at(at);
        if option.eq_ignore_ascii_case(b"STORE") || option.eq_ignore_ascii_case(b"STOREDIST") {
            at += 1;
            destination = Some(at);
        }
        at += 1;
    }
    destination.into_iter().for_each(|word| footprint.key(word));
}

/// How a command gives its area.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Syntax {
    Named,
    AroundPoint,
    AroundMember,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Storing {
    Never,
    Optional,
    Always,
}

#[derive(Debug, Clone, Copy)]
enum Centre {
    Given(Point),
    /// Unknown if the key is missing.
    Member(Option<Point>),
}

#[derive(Default)]
struct Query<'a> {
    centre: Option<Centre>,
    shape: Option<Shape>,
    meters_per_unit: f64,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    order: Option<Direction>,
    count: Option<usize>,
    any: bool,
    destination: Option<&'a [u8]>,
    stores_distances: bool,
}

impl<'a> Query<'a> {
    fn read_member(&mut self, args: &mut Args, set: Option<&SortedSet>) -> Result {
        let member = args.bytes()?;
        let point = locate(set, member);
        if point.is_none() && set.is_some() {
            return Err(Error::NoSuchPlace(member.into()));
        }
        self.centre = Some(Centre::Member(point));
        Ok(())
    }

    fn read_circle(&mut self, args: &mut Args) -> Result {
        let radius = length(args, "radius")?;
        if radius < 0.0 {
            return Err(Error::NegativeLength("radius"));
        }
        self.meters_per_unit = meters_per_unit(args)?;
        let radius = radius * self.meters_per_unit;
        self.shape = Some(Shape::Circle { radius });
        Ok(())
    }

    fn read_box(&mut self, args: &mut Args) -> Result {
        let (width, height) = (length(args, "width")?, length(args, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::NegativeLength("height or width"));
        }
        self.meters_per_unit = meters_per_unit(args)?;
        self.shape = Some(Shape::Box {
            half_width: width * self.meters_per_unit / 2.0,
            half_height: height * self.meters_per_unit / 2.0,
        });
        Ok(())
    }

    fn read_polygon(&mut self, args: &mut Args) -> Result {
        let count = args.integer_in(i32::MIN.into()..=i32::MAX.into());
        let count = count.map_err(|_| Error::InvalidVertexCount)?;
        if !(3..=args.len() as i64 / 2).contains(&count) {
            return Err(Error::TooFewVertices);
        }
        let vertices = (0..count).map(|_| point(args)).collect::<Result<_>>()?;
        let polygon = Polygon { vertices };
        (self.centre, self.meters_per_unit) = (Some(Centre::Given(polygon.centre())), 1.0);
        self.shape = Some(Shape::Polygon(polygon));
        Ok(())
    }

    /// Reads one of the options that only GEOSEARCH and GEOSEARCHSTORE have.
    fn read_area(&mut self, option: &[u8], args: &mut Args, set: Option<&SortedSet>) -> Result {
        match (option, self.centre, &self.shape) {
            (b"BYPOLYGON", None, None) | (b"BYPOLYGON", _, Some(Shape::Polygon(_)))
                if args.len() >= 2 =>
            {
                self.read_polygon(args)
            }
            (_, _, Some(Shape::Polygon(_))) => Err(Error::Syntax),
            (b"FROMMEMBER", None | Some(Centre::Member(_)), _) => self.read_member(args, set),
            (b"FROMLONLAT", None | Some(Centre::Given(_)), _) if args.len() >= 2 => {
                point(args).map(|point| self.centre = Some(Centre::Given(point)))
            }
            (b"BYRADIUS", _, None | Some(Shape::Circle { .. })) if args.len() >= 2 => {
                self.read_circle(args)
            }
            (b"BYBOX", _, None | Some(Shape::Box { .. })) if args.len() >= 3 => self.read_box(args),
            _ => Err(Error::Syntax),
        }
    }

    fn read(
        &mut self,
        mut args: Args<'a>,
        set: Option<&SortedSet>,
        syntax: Syntax,
        storing: Storing,
    ) -> Result {
        match syntax {
            Syntax::Named => {}
            Syntax::AroundPoint => {
                self.centre = Some(Centre::Given(point(&mut args)?));
                self.read_circle(&mut args)?;
            }
            // As in Redis, the radius around a member of a missing key goes unchecked.
            Syntax::AroundMember if set.is_none() => _ = args.split_off(3)?,
            Syntax::AroundMember => {
                self.read_member(&mut args, set)?;
                self.read_circle(&mut args)?;
            }
        }
        while let Some(option) = args.keyword() {
            match &*option {
                b"WITHDIST" => self.with_distance = true,
                b"WITHHASH" => self.with_hash = true,
                b"WITHCOORD" => self.with_point = true,
                b"ANY" => self.any = true,
                b"ASC" => self.order = Some(Direction::Ascending),
                b"DESC" => self.order = Some(Direction::Descending),
                b"COUNT" => match args.integer()? {
                    ..=0 => return Err(Error::GeoCountNotPositive),
                    count => self.count = Some(count as usize),
                },
                b"STORE" | b"STOREDIST" if storing == Storing::Optional => {
                    self.destination = Some(args.bytes()?);
                    self.stores_distances = *option == *b"STOREDIST";
                }
                b"STOREDIST" if storing == Storing::Always => self.stores_distances = true,
                option if syntax == Syntax::Named => self.read_area(option, &mut args, set)?,
                _ => return Err(Error::Syntax),
            }
        }
        self.check(syntax, args.words().at(0))
    }

    fn check(&self, syntax: Syntax, command: &[u8]) -> Result {
        let stores_details = self.destination.is_some() && self.detail_count() > 0;
        match syntax {
            Syntax::Named if stores_details => Err(Error::StoreWithDetails("GEOSEARCHSTORE")),
            _ if stores_details => Err(Error::StoreWithDetails("STORE option in GEORADIUS")),
            Syntax::Named if self.centre.is_none() => Err(Error::NoCentre(command.into())),
            Syntax::Named if self.shape.is_none() => Err(Error::NoShape(command.into())),
            _ if self.any && self.count.is_none() => Err(Error::AnyWithoutCount),
            _ => Ok(()),
        }
    }

    fn detail_count(&self) -> usize {
        let details = [self.with_distance, self.with_hash, self.with_point];
        details.into_iter().filter(|&wanted| wanted).count()
    }

    fn run<'s>(&self, set: &'s SortedSet) -> Vec<Match<'s>> {
        let (Some(Centre::Given(centre) | Centre::Member(Some(centre))), Some(shape)) =
            (self.centre, &self.shape)
        else {
            return Vec::new();
        };
        let count = self.count.unwrap_or(usize::MAX);
        let enough = if self.any { count } else { usize::MAX };
        let mut matches: Vec<_> = Area { centre, shape }.search(set).take(enough).collect();
        // A COUNT without ANY means the nearest ones.
        let implied = (self.count.is_some() && !self.any).then_some(Direction::Ascending);
        if let Some(order) = self.order.or(implied) {
            matches.sort_by(|a, b| order.apply(a.meters.total_cmp(&b.meters)));
        }
        matches.truncate(count);
        matches
    }

    fn reply_with(&self, reply: &mut Reply, found: &Match) {
        if self.detail_count() > 0 {
            reply.array(1 + self.detail_count());
        }
        reply.bulk(found.member);
        if self.with_distance {
            reply_with_distance(reply, found.meters / self.meters_per_unit);
        }
        if self.with_hash {
            reply.integer(found.score as i64);
        }
        if self.with_point {
            reply_with_point(reply, Point::from_score(found.score));
        }
    }
}

fn length(args: &mut Args, name: &'static str) -> Result<f64> {
    parse_double(args.bytes()?).ok_or(Error::LengthNotNumeric(name))
}

fn search(
    view: &mut View,
    mut args: Args,
    reply: &mut Reply,
    syntax: Syntax,
    storing: Storing,
) -> Result {
    let mut query = Query::default();
    if storing == Storing::Always {
        query.destination = Some(args.bytes()?);
    }
    let encodings = &view.settings.encodings;
    let set = view.read::<SortedSet>(args.bytes()?)?;
    query.read(args, set, syntax, storing)?;
    let matches = set.map(|set| query.run(set)).unwrap_or_default();
    let Some(destination) = query.destination else {
        reply.array(matches.len());
        matches
            .iter()
            .for_each(|found| query.reply_with(reply, found));
        return Ok(());
    };
    let elements = matches.iter().map(|found| match query.stores_distances {
        true => (&*found.member, found.meters / query.meters_per_unit),
        false => (&*found.member, found.score),
    });
    let stored = SortedSet::from_elements(elements, encodings);
    let event = match syntax {
        Syntax::Named => "geosearchstore",
        Syntax::AroundPoint | Syntax::AroundMember => "georadiusstore",
    };
    reply.count(stored.len());
    view.store(destination, stored, event);
    view.record_result(destination);
    Ok(())
}
