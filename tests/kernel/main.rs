//! Tests of the real programs and the real binary. They need root: run `cargo xtask test`.

/// Makes two tests of each function, one for each hook.
macro_rules! on_both_hooks {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn xdp() {
                super::$name(crate::support::Hook::Xdp);
            }

            #[test]
            fn tc() {
                super::$name(crate::support::Hook::Tc);
            }
        }
    )*};
}

#[path = "../support/mod.rs"]
mod support;

mod bonds;
mod bridges;
mod capture;
mod classifier;
mod clients;
mod controller;
mod deployment;
mod devices;
mod fabric;
mod hosts;
mod interfaces;
mod lab;
mod leaks;
mod lean;
mod lifecycle;
mod local;
mod mininet;
mod networks;
mod ns3;
mod openflow;
mod p4;
mod patterns;
mod proxy;
mod race;
mod repair;
mod rules;
mod silent;
mod snooping;
mod telemetry;
mod transparency;
mod trust;
mod tutorial;
mod verdicts;
mod ways;
