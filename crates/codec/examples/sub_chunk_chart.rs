//! Draws the chart in docs/codes.md from the l of the real codes.
//!
//! `cargo run -p regrow-codec --example sub_chunk_chart > docs/sub-chunks.svg`

use std::fmt::{self, Write};
use std::ops::RangeInclusive;

use regrow_codec::{CodeSpec, Family};

const PANEL_WIDTH: f64 = 240.0;
const PANEL_STEP: f64 = 290.0;
const LEFT: f64 = 56.0;
const TOP: f64 = 92.0;
const BOTTOM: f64 = 332.0;

/// Label, colour and marker radius. Later markers are smaller, so equal values nest.
const SERIES: [(Family, &str, &str, f64); 3] = [
    (Family::AllNodeAccess, "Clay and all-node-access", "#d98a1f", 6.0),
    (Family::AllNode, "all-node", "#1f6fb5", 4.2),
    (Family::Long, "long (the paper)", "#46b58a", 2.5),
];

struct Panel {
    title: &'static str,
    axis: &'static str,
    values: RangeInclusive<usize>,
    shape: fn(usize) -> (usize, usize),
}

const PANELS: [Panel; 3] = [
    Panel { title: "k = 10", axis: "parity columns, r", values: 2..=6, shape: |r| (10, r) },
    Panel { title: "r = 2", axis: "data columns, k", values: 2..=18, shape: |k| (k, 2) },
    Panel { title: "r = 4", axis: "data columns, k", values: 2..=16, shape: |k| (k, 4) },
];

fn main() -> fmt::Result {
    print!("{}", chart()?);
    Ok(())
}

fn chart() -> Result<String, fmt::Error> {
    let mut svg = String::new();
    writeln!(
        svg,
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 390" font-family="sans-serif" font-size="13" fill="#333">
<rect width="900" height="390" fill="#fff"/>
<text x="20" y="32" font-size="16" font-weight="bold">Sub-chunks in a column, l</text>"##
    )?;
    for ((_, label, colour, radius), x) in SERIES.into_iter().zip([420, 640, 760]) {
        writeln!(svg, r#"<circle cx="{x}" cy="27" r="{radius}" fill="{colour}"/>"#)?;
        writeln!(svg, r#"<text x="{}" y="32">{label}</text>"#, x + 12)?;
    }
    for (index, panel) in PANELS.iter().enumerate() {
        let left = LEFT + PANEL_STEP * index as f64;
        writeln!(svg, r#"<g transform="translate({left})" text-anchor="middle">"#)?;
        panel.draw_axes(&mut svg)?;
        panel.draw_series(&mut svg)?;
        writeln!(svg, "</g>")?;
    }
    Ok(svg + "</svg>\n")
}

/// A logarithmic scale from 1 to 1024.
fn y(l: usize) -> f64 {
    BOTTOM - (BOTTOM - TOP) * (l as f64).log2() / 10.0
}

impl Panel {
    fn x(&self, value: usize) -> f64 {
        let first = *self.values.start();
        let last = *self.values.end();
        10.0 + (PANEL_WIDTH - 20.0) * (value - first) as f64 / (last - first) as f64
    }

    fn draw_axes(&self, svg: &mut String) -> fmt::Result {
        let Panel { title, axis, .. } = self;
        let middle = PANEL_WIDTH / 2.0;
        writeln!(svg, r#"<text x="{middle}" y="72" font-weight="bold">{title}</text>"#)?;
        writeln!(svg, r#"<text x="{middle}" y="374">{axis}</text>"#)?;
        for l in (0..=5).map(|power| 4usize.pow(power)) {
            let y = y(l);
            writeln!(svg, r##"<path d="M0 {y:.1}h{PANEL_WIDTH}" stroke="#ddd"/>"##)?;
            writeln!(svg, r#"<text x="-6" y="{:.1}" text-anchor="end">{l}</text>"#, y + 4.0)?;
        }
        let step = if self.values.clone().count() > 8 { 2 } else { 1 };
        for value in self.values.clone().step_by(step) {
            writeln!(svg, r#"<text x="{:.1}" y="352">{value}</text>"#, self.x(value))?;
        }
        Ok(())
    }

    fn draw_series(&self, svg: &mut String) -> fmt::Result {
        for (family, _, colour, radius) in SERIES {
            let point = |value: usize| {
                let (k, r) = (self.shape)(value);
                let spec = CodeSpec::new(family, k, r).expect("the panels keep to accepted shapes");
                (self.x(value), y(spec.l()))
            };
            let points = self.values.clone().map(point);
            write!(svg, r#"<polyline fill="none" stroke="{colour}" stroke-width="1.5" points=""#)?;
            for (x, y) in points.clone() {
                write!(svg, "{x:.1},{y:.1} ")?;
            }
            writeln!(svg, r#""/>"#)?;
            for (x, y) in points {
                writeln!(svg, r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}" fill="{colour}"/>"#)?;
            }
        }
        Ok(())
    }
}

#[test]
fn the_chart_in_the_manual_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/sub-chunks.svg");
    assert!(std::fs::read_to_string(path).unwrap() == chart().unwrap());
}
