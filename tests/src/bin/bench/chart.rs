//! The ratios as an SVG bar chart.

use crate::report::Ratio;

const LABELS: f64 = 400.0;
/// The length of a bar whose ratio is 1.
const UNIT: f64 = 300.0;
const LONGEST: f64 = 1.3;
const ROW: f64 = 22.0;
const TOP: f64 = 40.0;

pub fn draw(ratios: &[Ratio]) -> String {
    let ratios: Vec<_> = ratios.iter().filter_map(|row| Some((row, row.target?))).collect();
    let (width, height) = (LABELS + UNIT * LONGEST + 50.0, TOP + ROW * ratios.len() as f64 + 10.0);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
<text x="10" y="18" font-weight="bold">Slotwise's cost as a share of the better peer's. Shorter is better; a tick marks the target.</text>
<path d="M{peer} {TOP}V{height}" stroke="#888" stroke-dasharray="3"/>
<text x="{peer}" y="35" text-anchor="middle">Valkey or Redis</text>
"##,
        peer = LABELS + UNIT,
    );
    for (index, (Ratio { name, ratio, .. }, target)) in ratios.into_iter().enumerate() {
        let (y, bar) = (TOP + ROW * index as f64, UNIT * ratio.clamp(0.0, LONGEST));
        let colour = if *ratio <= target { "#2a7ab0" } else { "#d9822b" };
        svg += &format!(
            r#"<text x="{}" y="{text}" text-anchor="end">{name}</text><rect x="{LABELS}" y="{y}" width="{bar:.0}" height="15" fill="{colour}"/><path d="M{:.0} {y}v15" stroke="black"/><text x="{}" y="{text}">{ratio:.2}</text>
"#,
            LABELS - 8.0,
            LABELS + UNIT * target,
            LABELS + UNIT * LONGEST + 8.0,
            text = y + 12.0,
        );
    }
    svg + "</svg>\n"
}
