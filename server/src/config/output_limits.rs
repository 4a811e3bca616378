//! `client-output-buffer-limit`: how much may wait to be sent to a client.

use super::text::{self, Parsed};

/// Zero means no limit.
#[derive(Debug, Clone, Copy)]
pub struct OutputLimit {
    pub hard_bytes: usize,
    /// May be passed for `soft_seconds` on end.
    pub soft_bytes: usize,
    pub soft_seconds: i64,
}

impl OutputLimit {
    pub fn max_bytes(self) -> usize {
        if self.hard_bytes == 0 {
            usize::MAX
        } else {
            self.hard_bytes
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        let limit = |hard_mb: usize, soft_mb: usize, soft_seconds| OutputLimit {
            hard_bytes: hard_mb << 20,
            soft_bytes: soft_mb << 20,
            soft_seconds,
        };
        Self {
            normal: limit(1024, 0, 0),
            replica: limit(256, 64, 60),
            pubsub: limit(32, 8, 60),
        }
    }
}

impl OutputLimits {
    /// Changes the classes that `text` names, and leaves the others.
    pub fn amend(&mut self, text: &str) -> Parsed<()> {
        let words: Vec<_> = text.split_whitespace().collect();
        let (groups, []) = words.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut self.normal,
                "slave" | "replica" => &mut self.replica,
                "pubsub" => &mut self.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into(),
                    );
                }
            };
            let parse = || -> Parsed<_> {
                Ok(OutputLimit {
                    hard_bytes: text::bytes(hard, &(0..=i64::MAX))?,
                    soft_bytes: text::bytes(soft, &(0..=i64::MAX))?,
                    soft_seconds: text::integer(seconds, &(0..=i32::MAX.into()))?,
                })
            };
            *limit = parse().map_err(
                |_| "Error in hard, soft or soft_seconds setting in buffer limit configuration.",
            )?;
        }
        Ok(())
    }

    pub fn show(&self) -> String {
        let classes = [
            ("normal", self.normal),
            ("slave", self.replica),
            ("pubsub", self.pubsub),
        ];
        text::joined(classes.iter().map(|(name, limit)| {
            format!(
                "{name} {} {} {}",
                limit.hard_bytes, limit.soft_bytes, limit.soft_seconds
            )
        }))
    }
}
