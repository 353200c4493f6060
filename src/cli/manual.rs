use std::io;
use std::process::ExitCode;

use clap_mangen::Man;

use super::args::CommandResult;
use super::output::print_line;

#[derive(clap::Args)]
pub struct Args {
    /// Print this shell's completions instead of the man page
    #[arg(long, value_name = "SHELL")]
    completions: Option<clap_complete::Shell>,
}

pub fn run(args: &Args, command: clap::Command) -> CommandResult {
    let mut command = command.disable_help_subcommand(true);
    let mut text = Vec::new();
    match args.completions {
        Some(shell) => clap_complete::generate(shell, &mut command, "hookhop", &mut text),
        // Writing to a `Vec` cannot fail.
        None => _ = man_page(&command, &mut text),
    }
    print_line(String::from_utf8_lossy(&text).trim_end());
    Ok(ExitCode::SUCCESS)
}

/// One page, with a section for each command.
fn man_page(command: &clap::Command, page: &mut Vec<u8>) -> io::Result<()> {
    let man = Man::new(command.clone());
    for render in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_options_section,
    ] {
        render(&man, page)?;
    }
    add_commands("HOOKHOP", command, page)?;
    man.render_extra_section(page)
}

fn add_commands(parent: &str, below: &clap::Command, page: &mut Vec<u8>) -> io::Result<()> {
    for command in below.get_subcommands() {
        let name = format!("{parent} {}", command.get_name().to_uppercase());
        let about = command.get_about().map(ToString::to_string).unwrap_or_default();
        let mut options = Vec::new();
        Man::new(command.clone().disable_help_flag(true)).render_options_section(&mut options)?;
        let options = String::from_utf8_lossy(&options).replace(".SH ", ".SS ");
        page.extend(format!(".SH \"{name}\"\n{about}.\n{options}").bytes());
        add_commands(&name, command, page)?;
    }
    Ok(())
}
