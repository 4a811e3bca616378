//! Counts and times, as a person reads them.

/// A whole number with its thousands marked.
pub fn count(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}

pub fn latency(us: Option<f64>) -> String {
    match us {
        None => "-".to_owned(),
        Some(us @ ..999.5) => format!("{us:.0} µs"),
        Some(us @ ..999_500.0) => format!("{} ms", three_figures(us / 1e3)),
        Some(us) => format!("{} s", three_figures(us / 1e6)),
    }
}

/// Unlike a latency, it is often under a microsecond.
pub fn cpu_time(us: f64) -> String {
    format!("{} µs", three_figures(us))
}

pub fn three_figures(number: f64) -> f64 {
    format!("{number:.2e}").parse().unwrap_or(number)
}
