//! One picture of all of an experiment's charts.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::chart::{Chart, Estimate};

const PANEL: (u32, u32) = (400, 280);
/// Told apart with any kind of colour blindness.
const COLOURS: [RGBColor; 4] =
    [RGBColor(213, 94, 0), RGBColor(0, 114, 178), RGBColor(110, 110, 110), RGBColor(0, 158, 115)];

pub(crate) fn svg(charts: &[Chart]) -> Result<String> {
    let (mut text, columns) =
        (String::new(), if charts.len().is_multiple_of(3) || charts.len() > 4 { 3 } else { 2 });
    let rows = charts.len().div_ceil(columns);
    {
        let root =
            SVGBackend::with_string(&mut text, (PANEL.0 * columns as u32, PANEL.1 * rows as u32))
                .into_drawing_area();
        root.fill(&WHITE)?;
        root.split_evenly((rows, columns))
            .iter()
            .zip(charts)
            .try_for_each(|(area, chart)| panel(area, chart))?;
        root.present()?;
    }
    Ok(text)
}

/// The settings are evenly spaced. Values that span two powers of ten get a logarithmic axis.
fn panel(area: &DrawingArea<SVGBackend, Shift>, chart: &Chart) -> Result<()> {
    let (settings, series) = (chart.settings(), chart.series());
    let all = || series.iter().flat_map(|it| &it.1);
    let (least, most) = (
        all().map(|it| it.mean).fold(f64::MAX, f64::min),
        all().map(|it| it.mean + it.margin).fold(0.0, f64::max),
    );
    let most = if most > 0.0 { most } else { 1.0 };
    let is_log = least > 0.0 && most > 100.0 * least;
    let place = |value: f64| if is_log { value.max(least / 2.0).log10() } else { value.max(0.0) };
    let height =
        if is_log { least.log10().floor()..most.log10().ceil() + 0.9 } else { 0.0..1.45 * most };

    let mut frame = ChartBuilder::on(area)
        .caption(&chart.title, ("sans-serif", 16))
        .margin(10)
        .x_label_area_size(38)
        .y_label_area_size(48)
        .build_cartesian_2d(-0.4..settings.len() as f64 - 0.6, height)?;
    let is_whole = |at: f64| (at - at.round()).abs() < 1e-6;
    let across = |&at: &f64| {
        settings
            .get(at.round() as usize)
            .filter(|_| is_whole(at))
            .map_or(String::new(), f64::to_string)
    };
    let up = |&at: &f64| match is_log {
        true if is_whole(at) => 10_f64.powi(at.round() as i32).to_string(),
        true => String::new(),
        false => (at as f32).to_string(),
    };
    frame
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .set_all_tick_mark_size(3)
        .x_desc(chart.setting)
        .x_label_formatter(&across)
        .y_label_formatter(&up)
        .y_labels(8)
        .label_style(("sans-serif", 14))
        .draw()?;
    for (index, ((name, estimates), colour)) in series.iter().zip(COLOURS).enumerate() {
        let points = || {
            (0..)
                .zip(estimates)
                .filter(|it| it.1.mean.is_finite())
                .map(|(at, it)| (f64::from(at) + 0.04 * index as f64, it))
        };
        let line =
            LineSeries::new(points().map(|(at, it)| (at, place(it.mean))), colour.stroke_width(2));
        frame
            .draw_series(line)?
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2)));
        let bar = |(at, &Estimate { mean, margin })| {
            ErrorBar::new_vertical(
                at,
                place(mean - margin),
                place(mean),
                place(mean + margin),
                colour.filled(),
                6,
            )
        };
        frame.draw_series(points().map(bar))?;
    }
    Ok(frame
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 13))
        .draw()?)
}
