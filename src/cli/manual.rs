//! Man pages and shell completions, made from the definitions of the commands.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::mount_program::MountProgram;
use super::terminal::print;
use crate::daemon::failure::{At, Result};

const EXIT_STATUS: &str = "\
Exit status:
  0   done
  1   failed
  2   wrong usage
  3   `varvefs status` of a store that is not healthy
  4   data is unavailable";

/// Print a completion script for a shell
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs completions bash > ~/.local/share/bash-completion/completions/varvefs")]
pub struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut program: Command) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut program, "varvefs", &mut script);
        print(script)
    }
}

/// Write the man pages into a directory
#[derive(Args)]
pub struct Manual {
    directory: PathBuf,
}

impl Manual {
    pub fn run(self, program: Command) -> Result<()> {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        write_pages(&program, "1", &self.directory)?;
        write_pages(&MountProgram::command(), "8", &self.directory)
    }
}

fn write_pages(command: &Command, section: &str, directory: &Path) -> Result<()> {
    let man = Man::new(command.clone()).section(section);
    let source = concat!("varvefs ", env!("CARGO_PKG_VERSION"));
    let man = man.source(source).manual("varvefs manual").date("2026");
    let path = directory.join(man.get_filename());
    let written = page(command, &man).and_then(|page| std::fs::write(&path, page));
    written.at(&path)?;
    let mut below = command.get_subcommands().filter(|it| !it.is_hide_set());
    below.try_for_each(|command| write_pages(command, section, directory))
}

fn page(command: &Command, man: &Man) -> io::Result<String> {
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    page.write_all(closing_sections(command).render().as_bytes())?;
    // Each section comes with the same preamble, and one copy is enough.
    let preamble = Roff::new().render();
    Ok(preamble.clone() + &String::from_utf8_lossy(&page).replace(&preamble, ""))
}

/// The headed blocks that follow the options in `--help`, each as a section.
fn closing_sections(command: &Command) -> Roff {
    let mut text = command
        .get_after_help()
        .map_or(String::new(), ToString::to_string);
    if !text.contains("Exit status:") {
        text = format!("{text}\n{EXIT_STATUS}");
    }
    let mut roff = Roff::new();
    for line in text.lines().filter(|line| !line.is_empty()) {
        match line.strip_suffix(':').filter(|_| !line.starts_with(' ')) {
            Some(heading) => roff
                .control("SH", [heading.to_uppercase().as_str()])
                .control("nf", []),
            None => roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]),
        };
    }
    let others = match command.get_name() {
        "varvefs" => "mount.varvefs(8), fuse(4)",
        _ => "varvefs(1)",
    };
    roff.control("fi", [])
        .control("SH", ["SEE ALSO"])
        .text([roman(others)]);
    roff
}
