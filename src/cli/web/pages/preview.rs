//! Shows one state of a file in the way that suits its bytes.

use std::path::Path;

use maud::{Markup, html};

use super::icons::Icon;
use super::parts::state;
use crate::cli::diff::unified::legible;
use crate::cli::web::content::{Content, Kind, State};
use crate::cli::web::problem::Result;
use crate::daemon::failure::shown;

const MOST_LINES: usize = 5000;
const MOST_BYTES: usize = 256 << 10;

pub fn preview(path: &Path, which: &State, content: &Content) -> Result<Markup> {
    let (source, label) = (which.link("preview", path), shown(&content.name));
    let none = |cause: &str| {
        let download = which.link("download", path);
        state(
            Icon::File,
            "No preview",
            html! { p { (cause) } a.button href=(download) { (Icon::Download) "Download" } },
        )
    };
    let media = |element: Markup| {
        html! { div.media { (element) div.fallback hidden { (none("This browser cannot show it. The file may be damaged.")) } } }
    };
    Ok(match content.kind {
        _ if content.metadata.len() == 0 => state(Icon::File, "The file is empty", html! {}),
        Kind::Image(_) | Kind::Svg => media(html! { img src=(source) alt=(label); }),
        Kind::Audio(_) => media(html! { audio src=(source) controls preload="metadata" {} }),
        Kind::Video(_) => {
            media(html! { video src=(source) controls playsinline preload="metadata" {} })
        }
        Kind::Pdf => html! {
            iframe.document src={ (source) "#navpanes=0&view=FitH" } title=(label) {}
            p.aside { a href=(source) target="_blank" { "Open the PDF in a tab of its own" } }
        },
        Kind::Text | Kind::Other => match content.text(MOST_LINES, MOST_BYTES)? {
            None => none(
                "These bytes are not text, an image, a PDF, audio or video of a kind that the page knows.",
            ),
            Some(text) => html! {
                ol.text { @for line in &text.lines { li { (legible(line)) } } }
                @if !text.is_whole { p.aside { "This is only the beginning. Download the file for the rest." } }
            },
        },
    })
}
