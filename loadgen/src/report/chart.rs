//! Line charts, each a complete SVG document.

use super::{Report, escape};
use crate::{
    options::ChartKind,
    run::{Point, Run},
    units::{latency, three_figures},
};

const LEFT: f64 = 72.0;
const RIGHT: f64 = 872.0;
const TOP: f64 = 88.0;
const BOTTOM: f64 = 290.0;
/// The percentile axis counts nines: 2 is p99.
const MOST_NINES: u32 = 5;

pub fn colours() -> impl Iterator<Item = &'static str> {
    [
        "#2563eb", "#ea580c", "#059669", "#9333ea", "#db2777", "#57534e",
    ]
    .into_iter()
    .cycle()
}

/// Labelled positions in rising order. The first and last are the ends of the axis.
struct Axis(Vec<(f64, String)>);

impl Axis {
    fn linear(max: f64, label: fn(f64) -> String) -> Self {
        let max = if max > 0.0 { max } else { 1.0 };
        let unit = 10f64.powf((max / 6.0).log10().floor());
        let step = unit
            * [1.0, 2.0, 5.0]
                .into_iter()
                .find(|step| step * unit * 6.0 >= max)
                .unwrap_or(10.0);
        let ticks = (0..=(max / step - 0.05).ceil() as u32).map(|tick| f64::from(tick) * step);
        Self(ticks.map(|at| (at, label(at))).collect())
    }

    /// For positions that are logarithms of microseconds.
    fn latency(min: f64, max: f64) -> Self {
        let (min, max) = if min <= max {
            (min.max(0.0), max)
        } else {
            (1.0, 3.0)
        };
        let low = min.floor() as i32;
        let decades = low..=(max.ceil() as i32).max(low + 1);
        Self(
            decades
                .map(|power| (power.into(), latency(Some(10f64.powi(power)))))
                .collect(),
        )
    }

    fn percentiles() -> Self {
        let labels = ["0%", "90%", "99%", "99.9%", "99.99%", "99.999%"];
        Self(
            (0..=MOST_NINES)
                .map(f64::from)
                .zip(labels.map(String::from))
                .collect(),
        )
    }

    fn place(&self, at: f64, from: f64, to: f64) -> f64 {
        let (low, high) = (self.0[0].0, self.0[self.0.len() - 1].0);
        from + (to - from) * (at - low) / (high - low)
    }
}

struct Line {
    points: Vec<(f64, f64)>,
    dashes: &'static str,
}

fn lines(run: &Run, kind: ChartKind) -> Vec<Line> {
    let over_time = |dashes, figure: fn(&Point) -> Option<f64>| Line {
        points: run
            .timeline
            .iter()
            .filter_map(|point| Some((point.seconds, figure(point)?)))
            .collect(),
        dashes,
    };
    match kind {
        ChartKind::Rate => vec![over_time("none", |point| Some(point.rate))],
        ChartKind::Latency => vec![
            over_time("none", |point| point.p99_us.map(f64::log10)),
            over_time("3 4", |point| point.p50_us.map(f64::log10)),
        ],
        ChartKind::Percentiles => {
            // The curve ends where the samples do.
            let known = (run.total.latency_ns.len() as f64).log10();
            let nines = (0..=MOST_NINES * 40)
                .map(|step| f64::from(step) / 40.0)
                .filter(|&nines| nines <= known);
            let point = |nines: f64| {
                Some((
                    nines,
                    run.total.latency_us(1.0 - 10f64.powf(-nines))?.log10(),
                ))
            };
            vec![Line {
                points: nines.filter_map(point).collect(),
                dashes: "none",
            }]
        }
    }
}

fn short_count(number: f64) -> String {
    match number {
        1e6.. => format!("{}M", three_figures(number / 1e6)),
        1e3.. => format!("{}k", three_figures(number / 1e3)),
        _ => three_figures(number).to_string(),
    }
}

pub fn render(report: &Report, kind: ChartKind) -> String {
    let series: Vec<_> = report
        .entries
        .iter()
        .map(|entry| lines(&entry.run, kind))
        .collect();
    let points = series.iter().flatten().flat_map(|line| &line.points);
    let (max_x, min_y, max_y) = points
        .fold((0.0, f64::MAX, 0.0), |(max_x, min_y, max_y), &(x, y)| {
            (x.max(max_x), y.min(min_y), y.max(max_y))
        });
    let time = Axis::linear(max_x, |seconds| format!("{} s", three_figures(seconds)));
    let (title, across, up) = match kind {
        ChartKind::Rate => (
            "Requests a second",
            time,
            Axis::linear(max_y * 1.05, short_count),
        ),
        ChartKind::Latency => (
            "Latency over time: p99 solid, p50 dotted",
            time,
            Axis::latency(min_y, max_y),
        ),
        ChartKind::Percentiles => (
            "Latency by percentile",
            Axis::percentiles(),
            Axis::latency(min_y, max_y),
        ),
    };
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 910 324" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#57606a">
<title>{title}</title><rect width="910" height="324" fill="#fff"/>
<text x="12" y="24" font-size="16" font-weight="600" fill="#1f2937">{title}</text>
<text x="12" y="44">{}</text>
<text x="12" y="67" font-size="13" fill="#1f2937">"##,
        escape(&report.caption())
    );
    for (entry, colour) in report.entries.iter().zip(colours()) {
        svg += &format!(
            r#"<tspan fill="{colour}">●</tspan> {}&#8195;"#,
            escape(&entry.subject.name)
        );
    }
    svg += "</text>\n";
    for (at, label) in &up.0 {
        let y = up.place(*at, BOTTOM, TOP);
        svg += &format!(
            r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#e5e7eb"/><text x="64" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"##
        );
    }
    for (at, label) in &across.0 {
        let x = across.place(*at, LEFT, RIGHT);
        svg += &format!(
            r##"<path d="M{x:.1} {TOP}V{BOTTOM}" stroke="#f1f2f4"/><text x="{x:.1}" y="310" text-anchor="middle">{label}</text>"##
        );
    }
    for (lines, colour) in series.iter().zip(colours()) {
        for Line { points, dashes } in lines {
            // Repeating the first point makes a lone one show as a dot.
            let placed = points.first().into_iter().chain(points).map(|&(x, y)| {
                format!(
                    "{:.1},{:.1} ",
                    across.place(x, LEFT, RIGHT),
                    up.place(y, BOTTOM, TOP)
                )
            });
            svg += &format!(
                r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2" stroke-linejoin="round" stroke-linecap="round" stroke-dasharray="{dashes}"/>"#,
                placed.collect::<String>()
            );
        }
    }
    svg + "\n</svg>\n"
}
