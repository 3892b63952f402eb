//! A line chart as SVG.

use std::fmt::Display;

use super::axis::Ticks;
use super::{Axis, Text};

const WIDTH: f64 = 500.0;
const HEIGHT: f64 = 290.0;
/// The edges of the area that holds the data.
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 30.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 44.0;
/// Series with more points than this get no dots.
const MAX_DOTS: usize = 30;
/// Okabe and Ito's colours, which the colour-blind can tell apart. Further series are dashed.
const COLOURS: [&str; 6] = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"];
const DASHES: [&str; 3] = ["none", "6 3", "2 3"];

/// Lines through points, for a [`Page`](super::Page).
#[derive(Clone, Debug)]
#[must_use]
pub(super) struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    /// The points are as the axes place them.
    series: Vec<(String, Vec<(f64, f64)>)>,
}

impl Chart {
    /// A chart with no series yet.
    pub(super) fn new(title: impl Display, x: Axis, y: Axis) -> Self {
        Self { title: title.to_string(), x, y, series: Vec::new() }
    }

    /// Adds a line through the points, in their order. Those that an axis cannot show are left out.
    pub(super) fn series(
        mut self,
        name: impl Display,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let placed = points.into_iter().filter_map(|(x, y)| self.x.place(x).zip(self.y.place(y)));
        let points: Vec<_> = placed.collect();
        if !points.is_empty() {
            self.series.push((name.to_string(), points));
        }
        self
    }

    pub(super) fn is_empty(&self) -> bool {
        self.series.is_empty()
    }

    pub(super) fn figure(&self) -> String {
        let points = self.series.iter().flat_map(|(_, points)| points);
        let x = self.x.fit(points.clone().map(|p| p.0));
        let y = self.y.fit(points.map(|p| p.1));
        let numbered = self.series.iter().enumerate();
        let lines: String =
            numbered.clone().map(|(n, (_, points))| line(n, points, &x, &y)).collect();
        let keys = numbered.filter(|_| self.series.len() > 1).map(|(n, (name, _))| key(n, name));
        format!(
            "<figure><figcaption>{title}</figcaption>\n\
             <svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"{title}\">\n\
             {}{}{lines}</svg>{}</figure>",
            grid(&x, &y),
            self.labels(),
            keys.collect::<String>(),
            title = Text(&self.title),
        )
    }

    fn labels(&self) -> String {
        let across = (LEFT + RIGHT) / 2.0;
        let down = (TOP + BOTTOM) / 2.0;
        format!(
            "<text x=\"{across}\" y=\"{}\" text-anchor=\"middle\">{}</text>\n\
             <text transform=\"translate(12 {down}) rotate(-90)\" text-anchor=\"middle\">{}</text>\n",
            HEIGHT - 8.0,
            Text(&self.x.label),
            Text(&self.y.label),
        )
    }
}

fn across(ticks: &Ticks, place: f64) -> f64 {
    LEFT + ticks.fraction(place) * (RIGHT - LEFT)
}

fn down(ticks: &Ticks, place: f64) -> f64 {
    BOTTOM - ticks.fraction(place) * (BOTTOM - TOP)
}

fn grid(x: &Ticks, y: &Ticks) -> String {
    let upright = x.0.iter().map(|(place, label)| {
        let x = across(x, *place);
        let below = BOTTOM + 17.0;
        format!(
            "<line x1=\"{x:.1}\" x2=\"{x:.1}\" y1=\"{TOP}\" y2=\"{BOTTOM}\"/>\
             <text x=\"{x:.1}\" y=\"{below}\" text-anchor=\"middle\">{label}</text>\n"
        )
    });
    let level = y.0.iter().map(|(place, label)| {
        let y = down(y, *place);
        let beside = LEFT - 6.0;
        format!(
            "<line x1=\"{LEFT}\" x2=\"{RIGHT}\" y1=\"{y:.1}\" y2=\"{y:.1}\"/>\
             <text x=\"{beside}\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\">{label}</text>\n"
        )
    });
    upright.chain(level).collect()
}

fn stroke(number: usize) -> String {
    let dashes = DASHES[number / COLOURS.len() % DASHES.len()];
    format!(
        "fill=\"none\" stroke=\"{}\" stroke-width=\"2\" stroke-dasharray=\"{dashes}\"",
        colour(number)
    )
}

fn colour(number: usize) -> &'static str {
    COLOURS[number % COLOURS.len()]
}

fn line(number: usize, points: &[(f64, f64)], x: &Ticks, y: &Ticks) -> String {
    let drawn = points.iter().map(|point| (across(x, point.0), down(y, point.1)));
    let path: String = drawn.clone().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
    let dot = |(x, y)| {
        format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3\" fill=\"{}\"/>", colour(number))
    };
    let dots: String = drawn.filter(|_| points.len() <= MAX_DOTS).map(dot).collect();
    format!("<polyline {} stroke-linejoin=\"round\" points=\"{path}\"/>{dots}\n", stroke(number))
}

fn key(number: usize, name: &str) -> String {
    let sample =
        format!("<svg viewBox=\"0 0 24 8\"><path d=\"M0 4H24\" {}/></svg>", stroke(number));
    format!("<span class=\"key\">{sample}{}</span>", Text(name))
}
