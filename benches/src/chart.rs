//! A bar chart of throughput, as SVG.

use std::fmt::Write;

const COLOURS: [&str; 6] = ["#0072b2", "#e69f00", "#009e73", "#999999", "#cc79a7", "#d55e00"];
const LEFT: f64 = 210.0;
const BARS: f64 = 450.0;
const BAR_HEIGHT: usize = 13;

/// One workload's name, and each cache's name and millions of operations a second.
pub type Group<'a> = (&'a str, Vec<(&'static str, f64)>);

/// Draws each group on a scale of its own, with the figure beside each bar.
pub fn render(title: &str, groups: &[Group<'_>]) -> String {
    let (mut body, mut names, mut y) = (String::new(), Vec::new(), 44);
    for (workload, bars) in groups {
        let longest = bars.iter().map(|&(_, rate)| rate).fold(0.0, f64::max);
        let _ = writeln!(
            body,
            r#"<text x="{}" y="{}" text-anchor="end">{workload}</text>"#,
            LEFT - 10.0,
            y + 11
        );
        for &(name, rate) in bars {
            let series = names.iter().position(|&known| known == name).unwrap_or_else(|| {
                names.push(name);
                names.len() - 1
            });
            let (width, colour) = (BARS * rate / longest, COLOURS[series % COLOURS.len()]);
            let _ = writeln!(
                body,
                r#"<rect x="{LEFT}" y="{y}" width="{width:.1}" height="{}" fill="{colour}"/><text x="{:.1}" y="{}" font-size="11">{rate:.1} {name}</text>"#,
                BAR_HEIGHT - 2,
                LEFT + width + 5.0,
                y + 10,
            );
            y += BAR_HEIGHT;
        }
        y += BAR_HEIGHT;
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="800" height="{y}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
<text x="400" y="24" text-anchor="middle" font-size="14" font-weight="bold">{title}</text>
{body}</svg>
"#
    )
}
