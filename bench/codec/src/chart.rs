//! Draws the main ratios of a full run as bars.

const SHAPES: [&str; 4] = ["4+2", "6+2", "8+3", "10+4"];
const SERIES: [(&str, &str, &str); 2] =
    [("hot", "cache-hot", "#e69f00"), ("memory", "from memory", "#0072b2")];
/// A title, and the leading fields of its results.
const PANELS: [(&str, &str); 6] = [
    ("all-node repair against ISA-L", "repair,all-node,isa-l"),
    ("all-node encode against ISA-L", "encode,all-node,isa-l"),
    ("long encode against ISA-L", "encode,long,isa-l"),
    ("all-node repair against clay-codes", "repair,all-node,clay-codes"),
    ("all-node encode against clay-codes", "encode,all-node,clay-codes"),
    ("rs encode against ISA-L", "encode,rs,isa-l"),
];
const MEDIAN_FIELD: usize = 9;
const BASE: f64 = 170.0;
const TALLEST: f64 = 130.0;

pub fn draw(results: &str) -> Result<String, String> {
    let mut svg = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 470" font-family="sans-serif" font-size="12">"#.into(),
        r#"<rect width="900" height="470" fill="white"/>"#.into(),
        r#"<text x="20" y="26" font-size="14">Regrow's speed over the peer's, on one thread. The dashed line is equal speed.</text>"#.into(),
    ];
    for (x, (_, label, colour)) in [670, 775].into_iter().zip(SERIES) {
        svg.push(format!(r#"<rect x="{x}" y="15" width="12" height="12" fill="{colour}"/>"#));
        svg.push(format!(r#"<text x="{}" y="26">{label}</text>"#, x + 17));
    }
    for (index, (title, key)) in PANELS.into_iter().enumerate() {
        let x = 20 + index % 3 * 295;
        let y = 50 + index / 3 * 210;
        svg.push(format!(r#"<g transform="translate({x} {y})" text-anchor="middle">"#));
        svg.push(format!(r#"<text x="135" y="12" font-weight="bold">{title}</text>"#));
        svg.extend(panel(results, key)?);
        svg.push("</g>".into());
    }
    Ok(svg.join("\n") + "\n</svg>\n")
}

fn panel(results: &str, key: &str) -> Result<Vec<String>, String> {
    let mut svg = Vec::new();
    let mut bars = Vec::new();
    for (middle, shape) in (36..).step_by(66).zip(SHAPES) {
        svg.push(format!(r#"<text x="{middle}" y="{}">{shape}</text>"#, BASE + 16.0));
        for (x, (residence, _, colour)) in [middle - 28, middle].into_iter().zip(SERIES) {
            bars.push((x, colour, median(results, &format!("{key},{shape},{residence},"))?));
        }
    }
    let scale = TALLEST / bars.iter().map(|bar| bar.2).fold(1.0, f64::max);
    svg.push(format!(
        r#"<path d="M0 {:.1}h270" stroke="gray" stroke-dasharray="4 3"/>"#,
        BASE - scale
    ));
    for (x, colour, ratio) in bars {
        let top = BASE - ratio * scale;
        let height = ratio * scale;
        svg.push(format!(
            r#"<rect x="{x}" y="{top:.1}" width="27" height="{height:.1}" fill="{colour}"/>"#
        ));
        let x = x + 13;
        let y = top + 13.0;
        let ink = if colour == SERIES[0].2 { "black" } else { "white" };
        svg.push(format!(
            r#"<text x="{x}" y="{y:.1}" font-size="10" fill="{ink}">{ratio:.2}</text>"#
        ));
    }
    Ok(svg)
}

fn median(results: &str, case: &str) -> Result<f64, String> {
    let line = results.lines().find(|line| line.starts_with(case));
    let field = line.and_then(|line| line.split(',').nth(MEDIAN_FIELD)?.parse().ok());
    field.ok_or_else(|| format!("the results have no ratio for {case}"))
}
