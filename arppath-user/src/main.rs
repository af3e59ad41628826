//! The `arppath` command.

fn main() -> std::process::ExitCode {
    arppath_user::main()
}
