//! Draws storage against repair bandwidth as SVG: our codes as points, over the threshold curve.
//!
//! A curve holds for one K, so the chart shows the codes that have the recommended K. Both axes are
//! fractions of the data in a stripe.

use std::collections::BTreeMap;

use super::findings::Findings;
use crate::code::Corner;

const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 520.0;
const LEFT: f64 = 80.0;
const RIGHT: f64 = WIDTH - 40.0;
const TOP: f64 = 90.0;
const BOTTOM: f64 = HEIGHT - 60.0;
/// Room beyond the last point, which its label needs.
const MARGIN: f64 = 1.3;
const COLOURS: [&str; 2] = ["#0072b2", "#d55e00"];

struct Canvas {
    svg: String,
    /// The values at the right and at the top.
    extent: (f64, f64),
}

pub fn draw(found: &Findings) -> String {
    let (data, cross_rack_cost) = (found.best.shape.data, found.cross_rack_cost);
    let mut curves = vec![(
        "least for any code, all other disks helping equally".to_owned(),
        1.0,
    )];
    if found.pool.racks() > 1 && cross_rack_cost > 1.0 {
        let name =
            format!("the same when helpers in the rack send {cross_rack_cost} times as much");
        curves.push((name, cross_rack_cost));
    }
    let corners = |tau| Some(found.pool.threshold(data.into(), tau)?.corners());
    let curves: Vec<_> = curves
        .into_iter()
        .filter_map(|(name, tau)| Some((name, corners(tau)?)))
        .collect();
    let points = points(found);
    let bends = curves
        .iter()
        .flat_map(|(_, corners)| corners)
        .map(|it| (it.bandwidth, it.storage));
    let all = bends.chain(points.iter().map(|(at, _)| *at));
    let (x, y) = all.fold((1.0, 1.0 / f64::from(data)), |(x, y), at| {
        (at.0.max(x), at.1.max(y))
    });

    let mut canvas = Canvas {
        svg: format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {HEIGHT}\" \
             font-family=\"sans-serif\" font-size=\"13\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n"
        ),
        extent: (x * MARGIN, y * MARGIN),
    };
    let disks = found.pool.disks();
    let title =
        format!("Storage against repair traffic: {disks} disks, any {data} give the data back");
    canvas.text(
        (LEFT, 28.0),
        "font-size=\"16\" font-weight=\"bold\"",
        &title,
    );
    canvas.axes();
    for (index, ((name, corners), colour)) in curves.iter().zip(COLOURS).enumerate() {
        canvas.curve(corners, colour);
        canvas.text(
            (LEFT, 50.0 + 18.0 * index as f64),
            &format!("fill=\"{colour}\""),
            &format!("— {name}"),
        );
    }
    for (at, name) in &points {
        let (x, y) = canvas.place(*at);
        canvas.svg += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"4\"/>\n");
        let slanted = format!("transform=\"rotate(-30 {x:.1} {y:.1})\"");
        canvas.text((x + 8.0, y), &slanted, name);
    }
    canvas.svg + "</svg>\n"
}

/// Neither axis depends on M, so shapes that differ only in M share a point and a name.
fn points(found: &Findings) -> Vec<((f64, f64), String)> {
    let mut names = BTreeMap::<(u64, u64), Vec<String>>::new();
    let shown = found
        .candidates
        .iter()
        .filter(|one| one.shape.data == found.best.shape.data);
    for one in shown.filter(|one| one.shape.parity > 0) {
        let at = [one.repair_moved * one.share_fraction, one.share_fraction]
            .map(|it| (it * 1e6).round() as u64);
        let names = names.entry(at.into()).or_default();
        let name = format!("{} (D={})", one.shape.family, one.shape.helpers);
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let point = |((x, y), names): ((u64, u64), Vec<String>)| {
        ((x as f64 / 1e6, y as f64 / 1e6), names.join(", "))
    };
    names.into_iter().map(point).collect()
}

impl Canvas {
    fn place(&self, (x, y): (f64, f64)) -> (f64, f64) {
        (
            LEFT + x / self.extent.0 * (RIGHT - LEFT),
            BOTTOM - y / self.extent.1 * (BOTTOM - TOP),
        )
    }

    fn text(&mut self, (x, y): (f64, f64), attributes: &str, text: &str) {
        self.svg += &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{text}</text>\n");
    }

    fn line(&mut self, through: &[(f64, f64)], colour: &str, width: u8) {
        let placed = through.iter().map(|&at| self.place(at));
        let points: Vec<_> = placed.map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let points = points.join(" ");
        self.svg += &format!(
            "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\"/>\n"
        );
    }

    fn axes(&mut self) {
        let (right, top) = self.extent;
        let middle = "text-anchor=\"middle\"";
        for (x, label) in ticks(right) {
            self.line(&[(x, 0.0), (x, top)], "#ddd", 1);
            self.text((self.place((x, 0.0)).0, BOTTOM + 18.0), middle, &label);
        }
        for (y, label) in ticks(top) {
            self.line(&[(0.0, y), (right, y)], "#ddd", 1);
            self.text(
                (LEFT - 8.0, self.place((0.0, y)).1 + 4.0),
                "text-anchor=\"end\"",
                &label,
            );
        }
        self.line(&[(0.0, top), (0.0, 0.0), (right, 0.0)], "black", 1);
        let across = "moved to rebuild one share, as a fraction of the data";
        self.text(((LEFT + RIGHT) / 2.0, HEIGHT - 16.0), middle, across);
        let upright = format!("{middle} transform=\"rotate(-90)\"");
        self.text(
            (-(TOP + BOTTOM) / 2.0, 24.0),
            &upright,
            "stored on each disk, as a fraction of the data",
        );
    }

    /// Past its ends, more storage saves no traffic and more traffic no storage.
    fn curve(&mut self, corners: &[Corner], colour: &str) {
        let (Some(first), Some(last)) = (corners.first(), corners.last()) else {
            return;
        };
        let mut through = vec![(self.extent.0, first.storage)];
        through.extend(
            corners
                .iter()
                .map(|corner| (corner.bandwidth, corner.storage)),
        );
        through.push((last.bandwidth, self.extent.1));
        self.line(&through, colour, 2);
    }
}

/// Round values from zero up to `extent`.
fn ticks(extent: f64) -> impl Iterator<Item = (f64, String)> {
    let power = (extent / 8.0).log10().floor();
    let steps = [1.0, 2.0, 5.0, 10.0].map(|step| step * 10f64.powf(power));
    let step = steps
        .into_iter()
        .find(|step| extent / step <= 8.0)
        .unwrap_or(extent);
    let decimals = -step.log10().floor() as usize;
    let values = (0..=(extent / step) as u8).map(move |index| f64::from(index) * step);
    values.map(move |value| (value, format!("{value:.decimals$}")))
}
