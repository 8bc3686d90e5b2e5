//! Draws `ovs-sketch accuracy --json`, from standard input, as SVG files in a folder.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use serde_json::Value;

/// A file's name, its title, the report's list, and the score.
const PLOTS: [[&str; 4]; 7] = [
    [
        "coarser",
        "Error by a key chosen afterwards",
        "monitors",
        "coarser_error",
    ],
    [
        "flow",
        "Mean error over all flows, 4-byte keys",
        "models",
        "flow_error",
    ],
    ["top", "Mean error of top's rows", "monitors", "top_error"],
    ["changers", "changers: 1 - F1", "monitors", "changers_f1"],
    [
        "distinct",
        "Error of distinct flows",
        "monitors",
        "distinct_error",
    ],
    ["entropy", "Error of entropy", "monitors", "entropy_error"],
    [
        "sizes",
        "Weighted error of sizes",
        "monitors",
        "sizes_error",
    ],
];
/// A logarithmic axis has no 0, so smaller errors are drawn at this.
const FLOOR: f64 = 1e-5;

/// Dark enough for a white ground.
const COLOURS: [u32; 14] = [
    0xd62728, 0x000000, 0x1f77b4, 0x2ca02c, 0xff7f0e, 0x9467bd, 0x8c564b, 0xe377c2, 0x7f7f7f,
    0x999900, 0x17becf, 0x000099, 0x006644, 0x990066,
];

type Line<'a> = (&'a str, Vec<(f64, f64)>);

/// For each sketch with default options, its error at each memory in KiB.
fn lines<'a>(scores: &'a Value, score: &str) -> Vec<Line<'a>> {
    let mut lines: Vec<Line<'_>> = Vec::new();
    for row in scores.as_array().into_iter().flatten() {
        let name = row["name"].as_str().unwrap_or_default();
        let name = name.trim_start_matches("--sketch ");
        if name.contains("--") || name.ends_with("-l2") {
            continue;
        }
        if !lines.iter().any(|line| line.0 == name) {
            lines.push((name, Vec::new()));
        }
        let line = lines.iter_mut().find(|line| line.0 == name);
        if let (Some(line), Some(memory), Some(value)) =
            (line, row["memory"].as_f64(), row[score].as_f64())
        {
            let error = if score.ends_with("f1") {
                1.0 - value
            } else {
                value
            };
            line.1.push((memory / 1024.0, error.max(FLOOR)));
        }
    }
    lines
}

fn draw(path: &Path, title: &str, lines: &[Line<'_>]) -> Result<(), Box<dyn Error>> {
    let range = |of: fn(&(f64, f64)) -> f64| {
        let values = lines.iter().flat_map(|line| &line.1).map(of);
        values.clone().fold(f64::MAX, f64::min)..values.fold(0.0, f64::max)
    };
    let (memory, error) = (range(|point| point.0), range(|point| point.1));
    let area = SVGBackend::new(path, (640, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let (left, legend) = area.split_horizontally(480);
    let mut chart = ChartBuilder::on(&left)
        .caption(title, ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(
            memory.log_scale().base(2.0),
            (error.start / 2.0..error.end * 2.0).log_scale(),
        )?;
    (chart.configure_mesh().max_light_lines(0))
        .label_style(("sans-serif", 15))
        .x_desc("Memory, KiB")
        .x_label_formatter(&|memory| format!("{memory:.0}"))
        .y_label_formatter(&|error| format!("{}", *error as f32))
        .draw()?;
    // A sketch keeps its colour in the plots that leave others out.
    let answering = lines.iter().enumerate().filter(|line| !line.1.1.is_empty());
    for (y, (at, (name, points))) in (50..).step_by(22).zip(answering) {
        let [_, red, green, blue] = COLOURS[at % COLOURS.len()].to_be_bytes();
        let style = RGBColor(red, green, blue).stroke_width(2);
        chart.draw_series(LineSeries::new(points.iter().copied(), style).point_size(2))?;
        legend.draw(&PathElement::new([(0, y + 5), (16, y + 5)], style))?;
        legend.draw(&Text::new(*name, (22, y), ("sans-serif", 15)))?;
    }
    Ok(area.present()?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = std::env::args_os().nth(1).ok_or("usage: plots FOLDER")?;
    let report: Value = serde_json::from_reader(std::io::stdin().lock())?;
    for [name, title, list, score] in PLOTS {
        let lines = lines(&report[list], score);
        if lines.iter().any(|line| line.1.len() > 1) {
            draw(
                &Path::new(&folder).join(format!("{name}.svg")),
                title,
                &lines,
            )?;
        }
    }
    Ok(())
}
