//! The body of a target in `tests/fuzz`.

use std::fs;
use std::path::Path;

use crate::Lab;
use crate::lab::PLAN_FILE;

/// Opens a lab named `lab` with this plan, and says whether it could. Whatever `lab down` would
/// remove must be that lab's own. Nothing here enters or changes a namespace.
pub fn plan(labs: &Path, file: &[u8]) -> bool {
    let path = labs.join("lab").join(PLAN_FILE);
    fs::create_dir_all(labs.join("lab")).and_then(|()| fs::write(&path, file)).unwrap();
    let Ok(lab) = Lab::open(labs, "lab") else { return false };
    for name in lab.plan.namespaces() {
        assert!(name == "lab" || (name.starts_with("lab.") && !name.contains('/')), "{name:?}");
    }
    for switch in &lab.plan.switches {
        assert_eq!(lab.log(&switch.name).parent(), path.parent());
    }
    assert_eq!(lab.plan.device_names().len(), lab.plan.switches.len());
    for host in &lab.plan.hosts {
        let _ = (lab.plan.port_of(host), lab.cables(&host.switch, &host.name));
    }
    lab.plan.write(&path).unwrap();
    assert_eq!(format!("{:?}", Lab::open(labs, "lab").unwrap()), format!("{lab:?}"));
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_that_names_what_is_not_the_labs_own_is_refused() {
        let seed = fs::read_to_string("../../tests/fuzz/seeds/stored/lab").unwrap();
        let (labs, sound) = (tempfile::tempdir().unwrap(), &seed["lab\n".len()..]);
        assert!(plan(labs.path(), sound.as_bytes()));
        for (name, other) in [("lab", "other"), ("s1", "../s1"), ("h1", "h/1")] {
            let file = sound.replace(&format!("{name:?}"), &format!("{other:?}"));
            assert!(!plan(labs.path(), file.as_bytes()), "{other}");
        }
    }
}
