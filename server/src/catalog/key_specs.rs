//! A row's key specifications, which follow from its keys and its access to them.

use keyloom_shard::{KeyAccess, KeyFlags, KeyPlace, Keys};

use crate::catalog::Row;

pub struct KeySpec {
    pub place: KeyPlace,
    pub flags: Vec<&'static str>,
}

pub fn key_flag_names(flags: KeyFlags) -> Vec<&'static str> {
    let names = [
        "RO", "RW", "OW", "RM", "access", "update", "insert", "delete",
    ];
    let named = KeyFlags::all().iter().zip(names);
    named
        .filter_map(|(flag, name)| flags.contains(flag).then_some(name))
        .collect()
}

pub fn key_specs(row: &Row) -> Vec<KeySpec> {
    let spec = &row.spec;
    let (first, others) = spec.access.flags(spec.flags, None);
    let places = spec
        .places
        .map_or_else(|| places(spec.keys, first != others), Vec::from);
    let describe = |(index, place)| {
        let mut flags = match (spec.keys, place) {
            (Keys::None, _) => vec!["not_key"],
            (_, KeyPlace::Unnamed) => key_flag_names(KeyFlags::RO | KeyFlags::ACCESS),
            _ => key_flag_names(if index == 0 { first } else { others }),
        };
        match (place, spec.access) {
            // Another argument may be spelt like the option.
            (KeyPlace::AllAfter(_), _) => flags.push("incomplete"),
            (KeyPlace::After(..), _) | (_, KeyAccess::ByArguments(_)) => {
                flags.push("variable_flags")
            }
            _ => {}
        }
        KeySpec { place, flags }
    };
    places.into_iter().enumerate().map(describe).collect()
}

fn places(keys: Keys, first_differs: bool) -> Vec<KeyPlace> {
    let counted = |at| KeyPlace::Counted { at, step: 1 };
    match keys {
        Keys::None => vec![],
        Keys::Range { first, last, step } => {
            let (first, step) = (first as i8, step as i8);
            let from = |first| KeyPlace::Range { first, last, step };
            match first_differs {
                true => vec![KeyPlace::at(first), from(first + step)],
                false => vec![from(first)],
            }
        }
        Keys::Counted(at) => vec![counted(at as i8)],
        Keys::DestinationAndCounted => vec![KeyPlace::FIRST, counted(2)],
        Keys::Custom(_) => vec![KeyPlace::Unknown],
    }
}

/// For clients that know no specifications: the first, last and step of the keys at fixed
/// positions, and whether there may be more.
pub fn fixed_positions(specs: &[KeySpec]) -> ([i8; 3], bool) {
    let (mut positions, mut is_movable) = ([0; 3], false);
    for spec in specs {
        match (spec.place, positions) {
            (KeyPlace::Range { first, last, step }, [0, ..]) => positions = [first, last, step],
            (KeyPlace::Range { last, .. }, _) => positions[1] = last,
            _ => is_movable = true,
        }
    }
    (positions, is_movable)
}
