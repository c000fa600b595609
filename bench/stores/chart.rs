//! Draws the ratios of a full run as bars, on a logarithmic scale.

use std::fmt::Write;
use std::ops::Range;

/// A peer's field, its label and its colour.
const PEERS: [(&str, &str, &str); 4] = [
    ("minio", "MinIO, one process", "#cc79a7"),
    ("ceph-clay", "Ceph, Clay", "#0072b2"),
    ("ceph-rs", "Ceph, Reed-Solomon", "#56b4e9"),
    ("seaweedfs", "SeaweedFS, one unsynced copy", "#e69f00"),
];
/// A label, the figure, and the peers that have it.
const ROWS: [(&str, &str, Range<usize>); 6] = [
    ("put", "put-seconds", 0..4),
    ("put and settle", "put-and-compact-seconds", 0..4),
    ("get", "get-seconds", 0..4),
    ("refill: time", "refill-seconds", 0..3),
    ("refill: disk reads", "refill-read-megabytes", 0..3),
    ("refill: traffic", "refill-megabytes", 1..3),
];
/// A label, the fields of its results, and where its ratio of 1 is.
const PANELS: [(&str, &str, f64); 3] = [
    ("48 MiB, 6+2", "6+2,large", 190.0),
    ("48 MiB, 10+4", "10+4,large", 400.0),
    ("16 KiB, 6+2", "6+2,small", 650.0),
];
const RATIO_FIELD: usize = 7;
const PIXELS_PER_DECADE: f64 = 95.0;
const BAR_PIXELS: usize = 14;
const GAP_PIXELS: usize = 10;
const TOP: usize = 90;

pub fn draw(results: &str) -> Result<String, String> {
    let mut body = String::new();
    let mut add = |element: String| writeln!(body, "{element}").expect("a string takes any text");
    add(r#"<text x="20" y="24" font-size="14">The peer's time or bytes divided by Regrow's. Regrow is ahead to the right of the line.</text>"#.to_owned());
    for ((_, label, colour), x) in PEERS.into_iter().zip([20, 175, 280, 445]) {
        add(format!(r#"<rect x="{x}" y="38" width="12" height="12" fill="{colour}"/>"#));
        add(format!(r#"<text x="{}" y="49">{label}</text>"#, x + 17));
    }
    let mut y = TOP;
    for (label, figure, peers) in ROWS {
        add(format!(r#"<text x="20" y="{}">{label}</text>"#, y + peers.len() * BAR_PIXELS / 2 + 4));
        for (peer, _, colour) in &PEERS[peers] {
            for (_, case, axis) in PANELS {
                let ratio = ratio(results, &format!("{peer},{case},{figure},"))?;
                let end = axis + ratio.log10() * PIXELS_PER_DECADE;
                let left = axis.min(end);
                let width = (end - axis).abs();
                let height = BAR_PIXELS - 2;
                add(format!(
                    r#"<rect x="{left:.1}" y="{y}" width="{width:.1}" height="{height}" fill="{colour}"/>"#
                ));
                let x = axis.max(end) + 4.0;
                let digits = if ratio < 10.0 { 2 } else { 0 };
                add(format!(
                    r#"<text x="{x:.1}" y="{}" font-size="11">{ratio:.digits$}×</text>"#,
                    y + 10
                ));
            }
            y += BAR_PIXELS;
        }
        y += GAP_PIXELS;
    }
    for (label, _, axis) in PANELS {
        add(format!(
            r#"<text x="{axis}" y="{}" font-weight="bold" text-anchor="middle">{label}</text>"#,
            TOP - 12
        ));
        add(format!(r#"<path d="M{axis} {}V{y}" stroke="gray"/>"#, TOP - 6));
    }
    let height = y + GAP_PIXELS;
    Ok(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 900 {height}\" font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect width=\"900\" height=\"{height}\" fill=\"white\"/>\n{body}</svg>\n"
    ))
}

fn ratio(results: &str, case: &str) -> Result<f64, String> {
    let line = results.lines().find(|line| line.starts_with(case));
    let field = line.and_then(|line| line.split(',').nth(RATIO_FIELD)?.parse().ok());
    field.ok_or_else(|| format!("the results have no ratio for {case}"))
}
