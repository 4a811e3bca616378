//! One page that needs no script and no network.

use clap::ValueEnum;

use super::{Report, chart, escape, tables};
use crate::{
    options::ChartKind,
    units::{count, latency},
};

pub fn render(report: &Report) -> String {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\"><title>Load report</title>\n\
         <style>{}</style>\n<h1>Load report</h1><p>{}</p>\n<div class=\"cards\">",
        include_str!("page.css"),
        escape(&report.caption())
    );
    for (entry, colour) in report.entries.iter().zip(chart::colours()) {
        page += &format!(
            "<section style=\"border-top:3px solid {colour}\"><h2>{}</h2>\
             <b>{}</b> requests/s<p>p50 {}, p99 {}, {} errors</p></section>\n",
            escape(&entry.subject.name),
            count(entry.run.rate()),
            latency(entry.run.total.latency_us(0.5)),
            latency(entry.run.total.latency_us(0.99)),
            entry.run.total.errors
        );
    }
    page += "</div>\n";
    let failure = report
        .verdict
        .as_ref()
        .err()
        .map(|error| format!("{error:#}"));
    for warning in failure.into_iter().chain(report.warnings()) {
        page += &format!("<p class=\"warning\">{}</p>\n", escape(&warning));
    }
    for &kind in ChartKind::value_variants() {
        page += &format!("<section>\n{}</section>\n", chart::render(report, kind));
    }
    for table in tables::all(report) {
        page += &format!("<section><h2>{}</h2><table>\n", escape(&table.title));
        for (index, row) in table.rows.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            page += "<tr>";
            page.extend(
                row.iter()
                    .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))),
            );
            page += "</tr>\n";
        }
        page += "</table></section>\n";
    }
    page + "</html>\n"
}
