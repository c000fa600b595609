//! Compiles the protocol with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=regrow");
    let files = ["admin", "membership", "objects", "storage_node"];
    let descriptors = protox::compile(files.map(|name| format!("regrow/v1/{name}.proto")), ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .bytes(".regrow.v1.PutRequest.data")
        .bytes(".regrow.v1.GetResponse.data")
        .bytes(".regrow.v1.PutColumnRequest.stripe")
        .bytes(".regrow.v1.Stripe.data")
        .btree_map(".")
        .build_transport(false)
        // The daemons serve the methods that carry object data apart from these traits.
        .generate_default_stubs(true)
        .compile_fds(descriptors)?;
    Ok(())
}
