//! The .deb and the tarball.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::setup::{self, Package};
use crate::shell::{Run, cargo, clean_command, root, scratch};

const TOOLS: &[Package] = &[("dpkg-dev", "dpkg-shlibdeps")];
const VERSION: &str = env!("CARGO_PKG_VERSION");
const UNIT: &str = "lib/systemd/system";

/// What is copied, and to which folder under the prefix.
const FILES: [(&str, &str); 21] = [
    ("integrations/systemd/arppath@.service", UNIT),
    ("integrations/mininet/arppath.py", "share/arppath"),
    ("integrations/wireshark/arppath.lua", "share/arppath"),
    ("integrations/p4/arppath.p4", "share/arppath/p4"),
    ("integrations/p4/headers.p4", "share/arppath/p4"),
    ("integrations/p4/acl.p4", "share/arppath/p4"),
    ("integrations/p4/acl.json", "share/arppath/p4"),
    ("integrations/p4/acl.p4info.txt", "share/arppath/p4"),
    ("integrations/p4/learning.p4", "share/arppath/p4"),
    ("integrations/p4/learning.json", "share/arppath/p4"),
    ("integrations/p4/learning.p4info.txt", "share/arppath/p4"),
    ("integrations/p4/router.p4", "share/arppath/p4"),
    ("integrations/p4/router.json", "share/arppath/p4"),
    ("integrations/p4/router.p4info.txt", "share/arppath/p4"),
    ("integrations/openflow/fabric.py", "share/arppath/openflow"),
    ("integrations/openflow/hybrid.py", "share/arppath/openflow"),
    ("integrations/openflow/tenants.py", "share/arppath/openflow"),
    ("README.md", "share/doc/arppath"),
    ("LICENSE-APACHE", "share/doc/arppath"),
    ("LICENSE-MIT", "share/doc/arppath"),
    ("docs", "share/doc/arppath"),
];

pub(crate) fn run() -> Result<()> {
    setup::packages(&[setup::BUILD, TOOLS])?;
    cargo("build").args(["--release", "--bin", "arppath", "--example", "manuals"]).run()?;
    let folder = scratch("package");
    // There is none the first time.
    let _ = fs::remove_dir_all(&folder);
    let tree = folder.join("debian/arppath");
    stage(&tree.join("usr"))?;
    deb(&folder, &tree)?;

    let (unit, name) = (
        tree.join("usr").join(UNIT).join("arppath@.service"),
        format!("arppath-{VERSION}-{}", std::env::consts::ARCH),
    );
    fs::write(&unit, fs::read_to_string(&unit)?.replace("/usr/bin/", "/usr/local/bin/"))?;
    fs::rename(tree.join("usr"), folder.join(&name))?;
    let tarball = folder.join(format!("{name}.tar.gz"));
    Command::new("tar")
        .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
        .arg(&tarball)
        .arg("-C")
        .arg(&folder)
        .arg(&name)
        .run()?;
    println!("{}", tarball.display());
    Ok([name.as_str(), "debian"]
        .into_iter()
        .try_for_each(|it| fs::remove_dir_all(folder.join(it)))?)
}

fn stage(prefix: &Path) -> Result<()> {
    let binary = prefix.join("bin/arppath");
    Command::new("install").arg("-Ds").arg(scratch("release/arppath")).arg(binary).run()?;
    for (source, folder) in FILES {
        fs::create_dir_all(prefix.join(folder))?;
        Command::new("cp").arg("-r").arg(root().join(source)).arg(prefix.join(folder)).run()?;
    }
    let share = prefix.join("share");
    clean_command(scratch("release/examples/manuals")).arg(&share).run()?;
    let completions = share.join("bash-completion/completions");
    fs::rename(completions.join("arppath.bash"), completions.join("arppath"))?;
    fs::copy(root().join("LICENSE-MIT"), share.join("doc/arppath/copyright"))?;
    Command::new("gzip").args(["-9", "--no-name", "--recursive"]).arg(share.join("man")).run()
}

fn deb(folder: &Path, tree: &Path) -> Result<()> {
    // dpkg-shlibdeps wants to be in a source package.
    fs::write(folder.join("debian/control"), "")?;
    fs::create_dir_all(tree.join("DEBIAN"))?;
    let libraries = Command::new("dpkg-shlibdeps")
        .current_dir(folder)
        .arg("-O")
        .arg(tree.join("usr/bin/arppath"))
        .read();
    let libraries = libraries.context("dpkg-shlibdeps failed")?.replace("shlibs:Depends=", "");
    let architecture =
        Command::new("dpkg").arg("--print-architecture").read().context("dpkg failed")?;
    let control = format!(
        "Package: arppath
Version: {VERSION}
Architecture: {architecture}
Maintainer: The arppath project
Section: net
Priority: optional
Depends: {libraries}, iperf3, iputils-ping
Suggests: mininet, wireshark
Description: Ethernet switch that can be cabled in any shape
 It runs ARP-Path in an XDP or tc eBPF data plane, so it uses every link
 with no spanning tree and no controller, and repairs a cut in milliseconds.
"
    );
    fs::write(tree.join("DEBIAN/control"), control)?;
    let reload = "#!/bin/sh\n[ ! -d /run/systemd/system ] || systemctl daemon-reload || true\n";
    for script in ["DEBIAN/postinst", "DEBIAN/postrm"].map(|name| tree.join(name)) {
        fs::write(&script, reload)?;
        fs::set_permissions(script, fs::Permissions::from_mode(0o755))?;
    }
    fs::create_dir_all(tree.join("etc/arppath"))?;
    Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(tree).run()?;
    let file = folder.join(format!("arppath_{VERSION}_{architecture}.deb"));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .args([tree, &file])
        .read()
        .context("dpkg-deb failed")?;
    println!("{}", file.display());
    Ok(())
}
