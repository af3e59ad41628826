//! The tutorial, typed along.

use std::path::Path;
use std::process::Command;

use crate::support::*;

/// The words of a line. Ports and counts differ from run to run, so each number above 0 is made 1.
fn shape(line: &str) -> String {
    let mut shape = line.split_whitespace().collect::<Vec<_>>().join(" ");
    shape = shape.replace(|it: char| ('2'..='9').contains(&it), "1");
    while shape.contains("11") {
        shape = shape.replace("11", "1");
    }
    shape
}

/// In `shown`, `...` stands for any text.
fn fits(shown: &str, line: &str) -> bool {
    let (shown, line) = (shape(shown), shape(line));
    let is_whole = shown.contains("...") || shown == line;
    let mut rest = line.as_str();
    is_whole
        && shown
            .split("...")
            .all(|part| rest.split_once(part.trim()).map(|it| rest = it.1).is_some())
}

#[test]
fn each_command_prints_what_the_tutorial_shows() {
    sandbox();
    let blocks = include_str!("../../docs/tutorial.md").split("```console\n").skip(1);
    let steps = blocks.flat_map(|block| block.split("```").next().unwrap().split("$ ").skip(1));
    let folder = Path::new(ARPPATH).parent().unwrap().display();
    let path = format!("{folder}:{}", std::env::var("PATH").unwrap());
    let (mut lab, mut count) = (None, 0);
    for step in steps {
        let (command, shown) = step.split_once('\n').unwrap();
        if command.ends_with("lab down") {
            // So that it is taken down just once.
            std::mem::forget(lab.take());
        }
        let script = format!("exec 2>/dev/null; {command}");
        let output = Command::new("sh").env("PATH", &path).args(["-c", &script]).output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() != shown.contains(" 0 received"), "{command}: {said}");
        for line in shown.lines() {
            assert!(
                said.lines().any(|it| fits(line, it)),
                "{command} did not print {line:?}:\n{said}"
            );
        }
        if command.contains("lab up") {
            lab = Some(Fabric::open("lab"));
        }
        count += 1;
    }
    assert!(count > 10 && lab.is_none());
}
