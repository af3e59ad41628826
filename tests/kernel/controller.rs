//! `arppath controller` and its web view.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::lone::{CLIENTS, python_tool};
use crate::support::remote::Controller;
use crate::support::*;

const NO_ICMP: &str = r#"{"srcIp": "10.0.0.1", "ipProto": 1}"#;

fn has_rule(switch: &str, words: &str) -> bool {
    arppath(&format!("rule list --name {switch}")).contains(words)
}

#[test]
fn rules_reach_every_switch_and_a_refusal_is_retried() {
    let fabric = Fabric::up(Hook::Tc, "line:3 --grpc");
    let controller = Controller::start(&fabric, "");
    controller.await_links(&fabric);
    fabric.ping("h1", "h3");
    assert_eq!(
        controller.call("DELETE /p4fw/deploy", r#"{"switch": "s1"}"#).1["pipeline"],
        "hybrid"
    );
    let (status, rule) = controller.call("POST /p4fw/rules", NO_ICMP);
    assert_eq!(
        (status, Vec::from_iter(rule["failures"].as_object().unwrap().keys())),
        (202, vec![&"s1".into()]),
        "{rule}"
    );
    assert_eq!(ping(&fabric.netns("h1"), fabric.ip("h3"), Duration::from_millis(200)), None);
    assert!(fabric.drops("s2", "rule") > 0);
    assert_eq!(controller.call("POST /p4fw/deploy", "s1").0, 200);
    eventually("s1 takes the rule", || controller.get("/p4fw/rules")[0]["complete"] == true);
    assert!(["s1", "s2", "s3"].iter().all(|switch| has_rule(switch, "deny icmp from 10.0.0.1")));

    arppath("rule add --name s2 deny udp port 9");
    assert_eq!(controller.call("POST /p4fw/rules", NO_ICMP).0, 200);
    assert_eq!(controller.call("DELETE /p4fw/rules", NO_ICMP).0, 200);
    fabric.ping("h1", "h3");
    assert!(has_rule("s2", "deny udp") && !has_rule("s2", "icmp"));
    assert_eq!(controller.call("DELETE /p4fw/rules", NO_ICMP).0, 404);
}

#[test]
fn each_filter_means_what_its_fields_say() {
    let fabric = Fabric::up(Hook::Tc, "line:3 --grpc");
    let controller = Controller::start(&fabric, "");
    std::thread::scope(|scope| {
        for body in [r#"{"src": "h1", "dst": "h2"}"#, r#"{"src": "h1", "dst": "h3"}"#] {
            scope.spawn(|| controller.call("POST /api/spreads", body));
        }
    });
    assert_eq!(controller.get("/api/spreads").as_array().unwrap().len(), 2);

    let fields =
        [("srcIp", "10.0.0.1"), ("srcTpPort", "1"), ("dstIp", "10.0.0.2"), ("dstTpPort", "2")];
    for chosen in 1..16 {
        let given = |at: usize| (chosen >> at & 1 == 1).then_some(fields[at]);
        let body: serde_json::Map<_, _> = (0..4)
            .filter_map(given)
            .chain([("ipProto", "6")])
            .map(|(key, value)| (key.into(), value.into()))
            .collect();
        let side = |at| {
            format!(
                "{}{}",
                given(at).map_or("any", |it| it.1),
                given(at + 1).map_or(String::new(), |it| format!(" port {}", it.1))
            )
        };
        assert_eq!(
            controller.call("POST /p4fw/rules", &json!(body).to_string()).1["words"],
            format!("deny tcp from {} to {}", side(0), side(2))
        );
    }
    controller.call("POST /p4fw/rules", r#"{"dstTpPort": 80, "action": "allow"}"#);
    controller.call("POST /p4fw/rules", r#"{"dstTpPort": 80, "ipProto": 6}"#);
    assert!(has_rule("s1", "deny ipv4 tcp from any to any port 80"));
}

#[test]
fn bad_requests_and_other_sites_are_refused() {
    let fabric = Fabric::up(Hook::Tc, "line:2 --grpc");
    let controller = Controller::start(&fabric, "");
    for (route, body, status, field) in [
        ("/p4fw/rules", json!({ "srcIp": "10.0.0.256" }), 400, "srcIp"),
        ("/p4fw/rules", json!({ "srcIp": "10.0.0.1", "dstIp": "::1" }), 400, "dstIp"),
        ("/p4fw/rules", json!({ "ipProto": 6, "dstTpPort": 65536 }), 400, "dstTpPort"),
        (
            "/p4fw/rules",
            json!({ "srcIp": "10.0.0.1", "dstMac": "02:00:00:00:00:01" }),
            400,
            "dstMac",
        ),
        ("/p4fw/rules", json!({ "ipProto": "tcp port 22" }), 400, "ipProto"),
        ("/p4fw/rules", json!({ "action": "permit" }), 400, "action"),
        ("/p4fw/rules", json!({ "prio": -1 }), 400, "prio"),
        ("/p4fw/rules", json!({ "inPort": [1] }), 400, "inPort"),
        ("/p4fw/rules", json!({ "source": "10.0.0.1" }), 400, "source"),
        ("/p4fw/rules", json!({ "srcIp": null }), 400, "srcIp"),
        ("/p4fw/rules", json!({ "srcIp": "" }), 400, "srcIp"),
        ("/p4fw/rules", json!({ "dstTpPort": 22, "action": null }), 400, "action"),
        ("/p4fw/rules", json!({}), 400, "prio"),
        ("/p4fw/rules", json!({ "action": "deny" }), 400, "prio"),
        ("/p4fw/deploy", json!({ "switch": null }), 400, "switch"),
        ("/p4fw/deploy", json!({ "switch": ["s1"] }), 400, "switch"),
        ("/p4fw/deploy", json!({ "switch": "s1", "pipeline": "hybrid" }), 400, "pipeline"),
        ("/api/spreads", json!({ "src": "h1", "dst": "h2", "weight": 2 }), 400, "weight"),
        ("/api/spreads", json!({ "src": "h1", "dst": "h2", "vlan": 20 }), 404, "src"),
        ("/api/trace", json!({ "src": "", "dst": "h2" }), 400, "src"),
        ("/p4fw/deploy", json!({ "switch": "s9" }), 404, "switch"),
        ("/api/trace", json!({ "src": "h1" }), 400, "dst"),
        ("/api/spreads", json!({ "src": "h9", "dst": "h8" }), 404, "src"),
    ] {
        let answer = controller.call(&format!("POST {route}"), &body.to_string());
        assert_eq!(
            (answer.0, answer.1["field"].as_str()),
            (status, Some(field)),
            "{body}: {}",
            answer.1
        );
    }
    for (request, body, status) in [
        ("POST /p4fw/rules", "[", 400),
        ("POST /p4fw/rules", r#"{"dstTpPort": 22, "dstTpPort": 23}"#, 400),
        ("GET /api/switches/%ff", "", 400),
        ("PUT /p4fw/rules", "", 405),
        ("POST /p4fw/rules", &" ".repeat(17_000), 413),
    ] {
        let answer = controller.call(request, body);
        assert!(answer.0 == status && answer.1["error"].is_string(), "{request}: {answer:?}");
    }
    let own = format!("Host: {}", controller.address);
    for headers in [
        &format!("{own}\nOrigin: http://example.org"),
        &format!("{own}\nOrigin: null"),
        "Host: example.org\nOrigin: http://example.org",
    ] {
        assert_eq!(controller.call_with("POST /p4fw/rules", headers, NO_ICMP).0, 403, "{headers}");
    }
    assert_eq!(controller.get("/p4fw/rules"), json!([]));

    arppath_fails("controller --lab lab", "another controller is using");
    arppath_fails("controller --lab lab --listen 0.0.0.0:0", "needs a --token-file");
    drop(controller);
    fs::write("/run/token", "\u{feff}0123456789abcdef\r\n").unwrap();
    let controller = Controller::start(&fabric, "--listen 0.0.0.0:0 --token-file /run/token");
    let answer = controller.exchange("GET /p4fw/rules", "Host: lab.test", "");
    assert!(
        answer.contains("www-authenticate: Bearer") && answer.contains("{\"error\":"),
        "{answer}"
    );
    for (token, status) in [("0123456789abcdef", 200), ("0123456789abcdeg", 401), ("", 401)] {
        assert_eq!(
            controller
                .call_with(
                    "GET /api/topology",
                    &format!("Host: lab.test\nAuthorization: Bearer {token}"),
                    ""
                )
                .0,
            status
        );
    }
}

#[test]
fn rules_that_are_no_longer_accepted_still_open() {
    let fabric = Fabric::up(Hook::Tc, "line:1 --grpc");
    let rules = json!({ "1": { "srcIp": null, "dstTpPort": 22 }, "2": {} });
    let state =
        json!({ "version": 1, "last_id": 2, "rules": rules, "spreads": {}, "pipelines": {} });
    fs::write(fabric.lab.file("controller.json"), state.to_string()).unwrap();
    let controller = Controller::start(&fabric, "");
    eventually("both are in force", || controller.get("/p4fw/rules")[1]["complete"] == true);
    assert!(
        has_rule("s1", "deny ipv4 tcp from any to any port 22") && has_rule("s1", "deny ipv6\n")
    );
    assert_eq!(controller.call("DELETE /p4fw/rules", "{}").0, 200);
}

fn a_killed_controller_loses_no_frame_and_comes_back(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4 --grpc -- --repair controller");
    let mut controller = Controller::start(&fabric, "");
    controller.await_links(&fabric);
    assert_eq!(controller.call("POST /p4fw/rules", NO_ICMP).0, 201);
    fabric.ping("h3", "h2");
    let stream = fabric.stream("h3", "h2", Duration::from_micros(200));
    let restart = || {
        assert_eq!(
            controller.call("POST /api/trace", r#"{"src": "h3", "dst": "h2"}"#).1["hops"][0]["switch"],
            "s3"
        );
        let rules = controller.get("/p4fw/rules");
        controller.process.stop(Signal::SIGKILL);
        assert!(has_rule("s4", "deny icmp"));
        arppath("rule apply --name s4 /dev/null");
        controller = Controller::start(&fabric, "");
        controller.await_links(&fabric);
        eventually("the rule is back", || {
            controller.get("/p4fw/rules") == rules && has_rule("s4", "deny icmp")
        });
    };
    let (delivery, ()) = stream.across(restart).unwrap();
    assert_eq!((delivery.lost(), delivery.duplicated), (0, 0));

    drop(controller);
    fs::write(fabric.lab.file("controller.json"), r#"{"version": 2}"#).unwrap();
    arppath_fails("controller --lab lab", "version 2");
}

fn the_controller_repairs_and_else_the_switch_does(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:6 --grpc -- --repair controller");
    let controller = Controller::start(&fabric, "");
    let stream = fabric.stream("h1", "h4", Duration::from_millis(1));
    // Says whether the switches had to ask each other.
    let survives_a_cut = || {
        fabric.ping("h1", "h4");
        let (cut, asked) = (fabric.path("h1", "h4").remove(1), fabric.repairs("requested"));
        let (delivery, ()) = stream.across(|| fabric.lab.set_link(&cut, false).unwrap()).unwrap();
        assert!(delivery.outage().is_some() && delivery.duplicated == 0);
        assert_eq!(fabric.path("h1", "h4").len(), 3);
        fabric.lab.set_link(&cut, true).unwrap();
        fabric.await_ring();
        fabric.repairs("requested") > asked
    };
    // On a busy machine the controller may be too late, and the switch then goes ahead.
    eventually("the controller repairs a path", || {
        controller.await_links(&fabric);
        !survives_a_cut()
    });
    controller.process.signal(Signal::SIGSTOP);
    assert!(survives_a_cut());
    drop(controller);
    assert!(survives_a_cut());
}

fn a_spread_pair_uses_every_spine(hook: Hook) {
    let fabric = Fabric::up(hook, "spine-leaf:3,2,1 --grpc");
    let controller = Controller::start(&fabric, "");
    controller.await_links(&fabric);
    fabric.ping("h1", "h2");
    let pair = r#"{"src": "h1", "dst": "10.0.0.2"}"#;
    assert_eq!(controller.call("POST /api/spreads", pair).0, 200);
    let receiver = fabric.netns("h2").run(|| UdpSocket::bind("10.0.0.2:9")).unwrap().unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let spines_in_use = || {
        let (before, sender) = (fabric.received("s1"), fabric.netns("h1"));
        for port in 2000..2300 {
            sender
                .run(|| UdpSocket::bind(("10.0.0.1", port))?.send_to(b"x", "10.0.0.2:9"))
                .unwrap()
                .unwrap();
            receiver.recv(&mut [0]).unwrap();
        }
        let after = fabric.received("s1");
        ["s1", "s2", "s3"]
            .map(|spine| fabric.cable(spine, "s4")[0].interface.clone())
            .iter()
            .filter(|port| after[*port] > before[*port] + 70)
            .count()
    };
    assert_eq!(spines_in_use(), 3);
    arppath("lab link s2 s5 down");
    eventually("the spread leaves s2", || {
        !has_rule("s2", "spread") && controller.get("/api/spreads")[0]["complete"] == true
    });
    spines_in_use();
    assert_eq!(controller.call("DELETE /api/spreads", pair).0, 200);
    assert!(!has_rule("s4", "spread"));
}

fn browse(test: &str, hook: Hook, lab: &str) {
    sandbox();
    sh("ip link set lo up");
    let said = arppath(&format!("lab up --hook {hook} --ui {lab}"));
    let _fabric = Fabric::open("lab");
    let address = said.split_once("web view: ").unwrap().1.trim();
    let mut python = python_tool("browser", "python");
    python.env("SCREENSHOTS", env!("CARGO_TARGET_TMPDIR"));
    print!("{}", run(python.arg(format!("{CLIENTS}/with_browser.py")).args([test, address])));
}

fn the_web_view_follows_a_path_and_blocks_it(hook: Hook) {
    browse("tour", hook, "ring:8");
}

#[test]
fn the_web_view_is_readable_at_100_switches() {
    browse("crowd", Hook::Tc, "random:100,3,1 -- --hello-interval 1s");
}

#[test]
fn the_web_view_shows_a_rule_that_is_not_in_force() {
    browse("overruled", Hook::Tc, "line:2");
}

#[test]
fn every_answer_fits_the_openapi_description() {
    let fabric = Fabric::up(Hook::Tc, "line:2 --grpc");
    fs::write("/run/token", "0123456789abcdef").unwrap();
    let controller = Controller::start(&fabric, "--token-file /run/token");
    let checks = "not_a_server_error,status_code_conformance,content_type_conformance,\
        response_headers_conformance,response_schema_conformance,negative_data_rejection,\
        unsupported_method,ignored_auth";
    let mut schemathesis = python_tool("rest", "schemathesis");
    schemathesis
        .current_dir("/run")
        .args(["run", &format!("http://{}/openapi.json", controller.address)]);
    schemathesis.args(["--header", "Authorization: Bearer 0123456789abcdef", "--checks", checks]);
    let said = run(schemathesis.args(["--seed", "1", "--max-examples", "40"]));
    assert!(said.contains("Tested: 12"), "{said}");
}

#[test]
fn names_stay_text_and_the_keyboard_is_enough() {
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    let text = "switch = [{ name = 's1', label = '<img src=x>' }, { name = 's2' }]
        host = [{ switch = 's1', tenant = 7 }, { switch = 's2', tenant = 7 }]
        link = [{ between = ['s1', 's2'] }]";
    fs::write(&file, text).unwrap();
    browse("keyboard", Hook::Tc, file.path().to_str().unwrap());
}

on_both_hooks!(
    a_killed_controller_loses_no_frame_and_comes_back,
    the_controller_repairs_and_else_the_switch_does,
    a_spread_pair_uses_every_spine,
    the_web_view_follows_a_path_and_blocks_it,
);
