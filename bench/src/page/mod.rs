//! Results as one self-contained HTML page, with inline SVG and no script.
//!
//! ```
//! use tp4x_bench::Outcome;
//! use tp4x_bench::page::Page;
//!
//! let html = Page::of_runs(&[Outcome::default()]).to_string();
//! assert!(html.starts_with("<!DOCTYPE html>"));
//! ```

mod axis;
mod chart;
mod load;
mod qualify;
mod record;

use std::fmt::{self, Display, Write as _};

use self::axis::Axis;
use self::chart::Chart;
pub(crate) use self::record::{readable, sentence};
use crate::escaped::changes_layout;
use crate::figure::scaled;

const STYLE: &str = include_str!("style.css");

/// A result as a page. It displays as HTML, in which all text of the result stays text.
#[derive(Clone, Debug)]
#[must_use]
pub struct Page {
    title: String,
    body: String,
}

impl Page {
    /// A page with only its title.
    pub(crate) fn new(title: impl Display) -> Self {
        Self { title: Text(title).to_string(), body: String::new() }
    }

    /// Starts a section.
    pub(crate) fn heading(self, text: impl Display) -> Self {
        self.markup(format_args!("<h2>{}</h2>", Text(text)))
    }

    /// Adds a paragraph.
    pub(crate) fn paragraph(self, text: impl Display) -> Self {
        self.markup(format_args!("<p>{}</p>", Text(text)))
    }

    /// Adds a paragraph that stands out.
    pub(crate) fn warning(self, text: impl Display) -> Self {
        self.markup(format_args!("<p class=\"warning\">{}</p>", Text(text)))
    }

    /// Adds the sentence that says how a test went.
    pub(crate) fn verdict(self, is_good: bool, text: impl Display) -> Self {
        let class = if is_good { "good" } else { "bad" };
        self.markup(format_args!("<p class=\"verdict {class}\">{}</p>", Text(text)))
    }

    /// Adds the main figures in large type, each with what it is.
    fn headlines(self, figures: impl IntoIterator<Item = (String, impl Display)>) -> Self {
        let figure = |(value, name)| format!("<div><b>{}</b>{}</div>\n", Text(value), Text(name));
        let figures: String = figures.into_iter().map(figure).collect();
        self.markup(format_args!("<div class=\"headlines\">{figures}</div>"))
    }

    /// Adds what `fill` does in as many columns as the window has room for.
    fn columns(self, fill: impl FnOnce(Self) -> Self) -> Self {
        fill(self.markup("<div class=\"columns\">")).markup("</div>")
    }

    /// Keeps what `fill` adds together, under a heading.
    fn section(self, heading: impl Display, fill: impl FnOnce(Self) -> Self) -> Self {
        fill(self.markup("<section>").heading(heading)).markup("</section>")
    }

    /// Adds a table of figures under a row of column names.
    pub(crate) fn table<R: IntoIterator<Item: Display>>(
        self,
        columns: impl IntoIterator<Item: Display>,
        rows: impl IntoIterator<Item = R>,
    ) -> Self {
        self.styled_table("figures", columns, rows)
    }

    fn styled_table<R: IntoIterator<Item: Display>>(
        self,
        class: &str,
        columns: impl IntoIterator<Item: Display>,
        rows: impl IntoIterator<Item = R>,
    ) -> Self {
        let head = row("th", columns);
        let rows = rows.into_iter().map(|cells| row("td", cells));
        let rows: String = rows.collect();
        self.markup(format_args!(
            "<div class=\"wide\"><table class=\"{class}\">{head}{rows}</table></div>"
        ))
    }

    /// Adds names, each with its value.
    pub(crate) fn facts(
        self,
        facts: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) -> Self {
        let fact =
            |(name, value)| format!("<tr><th>{}</th><td>{}</td></tr>\n", Text(name), Text(value));
        let rows: String = facts.into_iter().map(fact).collect();
        self.markup(format_args!("<table class=\"facts\">{rows}</table>"))
    }

    /// Adds a line chart, unless it has nothing to show.
    fn chart(self, chart: &Chart) -> Self {
        if chart.is_empty() { self } else { self.markup(chart.figure()) }
    }

    /// Adds a bar chart whose bars start at zero. The title should name the unit.
    pub(crate) fn bars(
        self,
        title: impl Display,
        bars: impl IntoIterator<Item = (impl Display, f64)>,
    ) -> Self {
        let bars: Vec<_> = bars.into_iter().filter(|(_, value)| value.is_finite()).collect();
        let longest = bars.iter().map(|&(_, value)| value).fold(f64::MIN_POSITIVE, f64::max);
        let bar = |(name, value): &(_, f64)| {
            let name = Text(name);
            let width = (value / longest * 80.0).max(0.0);
            let value = scaled(*value);
            format!("<tr><th>{name}</th><td><b style=\"width:{width:.1}%\"></b>{value}</td></tr>\n")
        };
        let title = Text(title);
        let rows = bars.iter().map(bar).collect::<String>();
        self.markup(format_args!(
            "<figure><figcaption>{title}</figcaption><table class=\"bars\">{rows}</table></figure>"
        ))
    }

    /// Adds what `fill` does, folded away behind a summary.
    fn details(self, summary: impl Display, fill: impl FnOnce(Self) -> Self) -> Self {
        fill(self.markup(format_args!("<details><summary>{}</summary>", Text(summary))))
            .markup("</details>")
    }

    fn markup(mut self, html: impl Display) -> Self {
        self.body += &format!("{html}\n");
        self
    }
}

impl Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { title, body } = self;
        write!(
            f,
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n\
             <body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
        )
    }
}

fn row(tag: &str, cells: impl IntoIterator<Item: Display>) -> String {
    let cells = cells.into_iter().map(|cell| format!("<{tag}>{}</{tag}>", Text(cell)));
    format!("<tr>{}</tr>\n", cells.collect::<String>())
}

/// Displays text so that neither HTML nor SVG finds markup in it.
struct Text<T>(T);

impl<T: Display> Display for Text<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            c if changes_layout(c) => f.write_char(char::REPLACEMENT_CHARACTER),
            c => f.write_char(c),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_wherever_it_goes() {
        let text = "<x y=\"z\">";
        let chart = Chart::new(text, Axis::linear(text), Axis::linear(text))
            .series(text, [(1.0, 1.0)])
            .series(text, [(2.0, 2.0)]);
        let page = Page::new(text).heading(text).paragraph(text).warning(text).chart(&chart);
        let page = page.table([text], [[text]]).facts([(text, text)]).bars(text, [(text, 1.0)]);
        let page =
            page.verdict(true, text).headlines([(text.into(), text)]).section(text, |page| page);
        let html = page.details(text, |page| page).to_string();
        assert!(!html.contains("<x") && !html.contains("\"z\""));
        assert!(html.matches("&#60;x y=&#34;z&#34;&#62;").count() >= 21);
    }
}
