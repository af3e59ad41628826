//! Compiles the protocol definitions, with no `protoc`.
//!
//! A field that is added to a public struct breaks programs that make one. So the public types are
//! compiled without the lines that end in [`MARK`], and the server has a second, whole set.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

use prost::Message;

const MARK: &str = "// for programs";

/// The messages that the two sets share.
const SHARED: [&str; 6] =
    ["Uint128", "Role", "MasterArbitrationUpdate", "PacketIn", "PacketOut", "PacketMetadata"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let (public, whole) = (out.join("public"), out.join("whole"));
    [&public, &whole].into_iter().try_for_each(fs::create_dir_all)?;
    for file in fs::read_dir("proto")? {
        let (file, name) = file.map(|it| (it.path(), it.file_name()))?;
        let text = fs::read_to_string(file)?;
        fs::write(
            public.join(name),
            text.lines().filter(|it| !it.ends_with(MARK)).collect::<Vec<_>>().join("\n"),
        )?;
    }

    let builder = || tonic_prost_build::configure().btree_map(".");
    let hashed = builder().message_attribute(".gnmi.PathElem", "#[derive(Eq, Hash)]");
    compile(hashed, &public, &["p4runtime.proto", "gnmi.proto", "system.proto"], &out)?;
    let server =
        builder().build_client(false).extern_path(".google.rpc", "crate::proto::google::rpc");
    let server = SHARED.iter().fold(server, |it, name| {
        it.extern_path(format!(".p4.v1.{name}"), format!("crate::proto::p4::v1::{name}"))
    });
    compile(server, "proto".as_ref(), &["p4runtime.proto"], &whole)
}

fn compile(
    builder: tonic_prost_build::Builder,
    from: &Path,
    files: &[&str],
    to: &Path,
) -> Result<(), Box<dyn Error>> {
    let descriptors = protox::Compiler::new([from])?
        .include_imports(true)
        .open_files(files)?
        .file_descriptor_set();
    fs::write(to.join("descriptors.bin"), descriptors.encode_to_vec())?;
    Ok(builder.out_dir(to).compile_fds(descriptors)?)
}
