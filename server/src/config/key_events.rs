//! The letters of `notify-keyspace-events`.

use keyloom_shard::EventClass;

use super::text::{Parsed, Text};

/// The classes that `A` stands for. Modules (`d`) are named only to be accepted: there are none.
const USUAL: [(char, EventClass); 10] = [
    ('g', EventClass::GENERIC),
    ('$', EventClass::STRING),
    ('l', EventClass::LIST),
    ('s', EventClass::SET),
    ('h', EventClass::HASH),
    ('z', EventClass::SORTED_SET),
    ('x', EventClass::EXPIRED),
    ('e', EventClass::EVICTED),
    ('t', EventClass::STREAM),
    ('d', EventClass::MODULE),
];

#[derive(Debug, Clone, Copy, Default)]
pub struct KeyEvents {
    classes: EventClass,
    /// `K`: a channel for each key.
    pub by_key: bool,
    /// `E`: a channel for each event.
    pub by_event: bool,
}

impl KeyEvents {
    /// The classes that have a channel to go to.
    pub fn reported(self) -> EventClass {
        if self.by_key || self.by_event {
            self.classes
        } else {
            EventClass::empty()
        }
    }
}

impl Text for KeyEvents {
    fn parse(text: &str) -> Parsed<Self> {
        let mut events = Self::default();
        for letter in text.chars() {
            match letter {
                'K' => events.by_key = true,
                'E' => events.by_event = true,
                'm' => events.classes |= EventClass::MISS,
                'n' => events.classes |= EventClass::NEW,
                'A' => events.classes.extend(USUAL.map(|(_, class)| class)),
                _ => {
                    let known = USUAL.iter().find(|(known, _)| *known == letter);
                    events.classes |= known
                        .ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?
                        .1;
                }
            }
        }
        Ok(events)
    }

    fn show(&self) -> String {
        let has = |class| self.classes.contains(class);
        let mut letters: String = USUAL
            .iter()
            .filter(|&&(_, class)| has(class))
            .map(|(letter, _)| letter)
            .collect();
        if letters.len() == USUAL.len() {
            letters = "A".into();
        }
        let rest = [
            // As in Valkey, `A` hides `n`.
            ('n', has(EventClass::NEW) && letters != "A"),
            ('K', self.by_key),
            ('E', self.by_event),
            ('m', has(EventClass::MISS)),
        ];
        letters.extend(
            rest.iter()
                .filter(|(_, present)| *present)
                .map(|(letter, _)| letter),
        );
        letters
    }
}
