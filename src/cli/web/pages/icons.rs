//! Line drawings on a grid of 24. They only decorate: the words beside them carry the meaning.

use maud::{Markup, Render, html};

#[derive(Clone, Copy)]
pub enum Icon {
    Folder,
    File,
    Link,
    Clock,
    Search,
    Download,
    Restore,
    Compare,
    Warning,
    Done,
    Lock,
    Disk,
    Left,
    Right,
}

impl Render for Icon {
    fn render(&self) -> Markup {
        let (class, path) = match self {
            Icon::Folder => (
                "icon folder",
                "M3 7q0-2 2-2h4l2 2.5h8q2 0 2 2V17q0 2-2 2H5q-2 0-2-2z",
            ),
            Icon::File => (
                "icon",
                "M13.5 3H7Q5 3 5 5v14q0 2 2 2h10q2 0 2-2V8.5zM13 3.5V9h5.5",
            ),
            Icon::Link => ("icon", "M5 19v-4q0-5 5-5h9M14.5 5.5 19 10l-4.5 4.5"),
            Icon::Clock => ("icon", "M12 3.5a8.5 8.5 0 1 0 .01 0zM12 7.5V12l3 2"),
            Icon::Search => ("icon", "M10.5 4a6.5 6.5 0 1 0 .01 0zM15.5 15.5 20 20"),
            Icon::Download => ("icon", "M12 4v11M7.5 10.5 12 15l4.5-4.5M5 19.5h14"),
            Icon::Restore => ("icon", "M4.5 9.5H14a5 5 0 0 1 0 10H8M9 5 4.5 9.5 9 14"),
            Icon::Compare => ("icon", "M4 5h6v14H4zM14 5h6v14h-6z"),
            Icon::Warning => ("icon", "M12 4 2.8 19.5h18.4zM12 10v4.2M12 17v.01"),
            Icon::Done => (
                "icon",
                "M12 3.5a8.5 8.5 0 1 0 .01 0zM8.2 12.3l2.6 2.6 5-5.4",
            ),
            Icon::Lock => ("icon", "M5.5 11h13v9h-13zM8.5 11V8a3.5 3.5 0 0 1 7 0v3"),
            Icon::Disk => (
                "icon",
                "M3.5 13 6 5.5h12l2.5 7.5v5.5h-17zM3.5 13h17M17 15.8h.01",
            ),
            Icon::Left => ("icon", "M14.5 6l-6 6 6 6"),
            Icon::Right => ("icon", "M9.5 6l6 6-6 6"),
        };
        html! { svg class=(class) viewBox="0 0 24 24" aria-hidden="true" { path d=(path) {} } }
    }
}
