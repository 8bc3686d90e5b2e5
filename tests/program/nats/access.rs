//! Tokens, passwords, credentials files and TLS.

use std::fs;
use std::process::Command;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use lab::nats::{Server, private_address};
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::publish;
use crate::fleet::lately;
use crate::{Scratch, small};

/// Each `store` is a URL with its options. No secret but the right one has "hush" in it.
fn assert_lets_in(scratch: &Scratch, store: &str, refused: &[(String, &str)]) {
    publish(
        scratch,
        store,
        [scratch.recorded("small.pcap").on("a", lately())],
    );
    let mut collector = scratch.start(&format!("ovs-sketch collector --store {store}"));
    collector.wait_for("merging in");
    let mut said = scratch
        .eventually(&format!("top {store} --last 1s"), |it| it["packets"] == 6)
        .to_string();
    collector.signal("TERM");
    assert!(collector.wait().success());
    for (store, cause) in refused {
        for command in [
            "top small.pcap",
            "daemon --spool spool --store",
            "collector --store",
        ] {
            scratch.assert_fails(&format!("{command} {store}"), cause);
        }
        said += &format!("{:?}", scratch.run(&format!("top {store}")));
    }
    let logs = fs::read_dir(scratch.path(""))
        .unwrap()
        .map(|it| it.unwrap().path());
    said.extend(
        logs.filter(|it| it.extension().is_some_and(|it| it == "log"))
            .map(|it| fs::read_to_string(it).unwrap()),
    );
    assert!(!said.contains("hush"), "{said}");
}

#[test]
fn a_token_or_a_password_lets_in_and_is_never_shown() {
    let (scratch, server) = (
        small(),
        Server::start("authorization { token: \"hush=1\" }"),
    );
    let (url, address) = (server.url(), server.address);
    fs::write(scratch.path("token"), "hush=1\n").unwrap();
    let refused = [
        (url.clone(), "authorization violation"),
        (
            format!("nats://hush=2@{address}"),
            "authorization violation",
        ),
        (
            format!("{url} --nats-token-file nowhere"),
            "cannot read nowhere",
        ),
        (
            format!("{url} --nats-creds token"),
            "not a NATS credentials file",
        ),
        (format!("http://hush@{address}"), "nats://HOST"),
    ];
    assert_lets_in(
        &scratch,
        &format!("{url} --nats-token-file token"),
        &refused,
    );
    assert_lets_in(&scratch, &format!("nats://hush=1@{address}"), &[]);
    assert!(
        scratch
            .start(&format!("NATS_TOKEN=hush=1 ovs-sketch top {url}"))
            .wait()
            .success()
    );

    let server = Server::start("authorization { user: me, password: \"hush/:\" }");
    let refused = [(
        format!("nats://me:hush@{}", server.address),
        "authorization violation",
    )];
    assert_lets_in(
        &scratch,
        &format!("nats://me:hush%2F:@{}", server.address),
        &refused,
    );
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let body = json!({"jti": "1", "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims});
    let signed = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), body]
        .map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string()))
        .join(".");
    format!(
        "{signed}.{}",
        BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap())
    )
}

#[test]
fn a_credentials_file_lets_in() {
    let (scratch, operator, [system, ours]) = (
        small(),
        KeyPair::new_operator(),
        [(); 2].map(|()| KeyPair::new_account()),
    );
    let account = |key: &KeyPair, storage: i64| {
        let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": storage, "mem_storage": storage, "streams": storage, "consumer": storage});
        format!(
            "{}: {:?}",
            key.public_key(),
            jwt(
                &operator,
                key,
                json!({"type": "account", "version": 2, "limits": limits})
            )
        )
    };
    let server = Server::start(&format!(
        "operator: {:?}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {}, {} }}",
        jwt(
            &operator,
            &operator,
            json!({"type": "operator", "version": 2})
        ),
        system.public_key(),
        account(&system, 0),
        account(&ours, -1)
    ));
    for (name, issuer) in [("good", &ours), ("bad", &KeyPair::new_account())] {
        let user = KeyPair::new_user();
        let token = jwt(
            issuer,
            &user,
            json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}),
        );
        let block =
            |label, text| format!("-----BEGIN {label}-----\n{text}\n------END {label}------\n");
        fs::write(
            scratch.path(name),
            block("NATS USER JWT", token) + &block("USER NKEY SEED", user.seed().unwrap()),
        )
        .unwrap();
    }
    let with = |file| format!("{} --nats-creds {file}", server.url());
    assert_lets_in(
        &scratch,
        &with("good"),
        &[(with("bad"), "authorization violation")],
    );
}

#[test]
fn tls_checks_both_ends() {
    let (scratch, address) = (small(), private_address());
    let leaf = format!(
        "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{address}"
    );
    for (name, options) in [("ca", ""), ("other", ""), ("leaf", &leaf)] {
        let words = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
        );
        let made = Command::new("openssl")
            .current_dir(&scratch.0)
            .args(words.split_whitespace())
            .output();
        assert!(made.unwrap().status.success());
    }
    let [ca, certificate, key] = ["ca.pem", "leaf.pem", "leaf.key"].map(|it| scratch.path(it));
    let _server = Server::start_at(
        address,
        &format!(
            "tls {{ ca_file: {ca:?}, cert_file: {certificate:?}, key_file: {key:?}, verify: true }}"
        ),
    );
    let trusting =
        |ca| format!("tls://{address} --nats-ca {ca} --nats-cert leaf.pem --nats-key leaf.key");
    assert_lets_in(
        &scratch,
        &trusting("ca.pem"),
        &[(trusting("other.pem"), "certificate")],
    );
    scratch.assert_fails(
        &format!("top tls://{address} --nats-ca ca.pem"),
        "cannot connect",
    );
    let plain = Server::start("");
    scratch.assert_fails(
        &format!("top {} --nats-ca ca.pem", plain.url()),
        "cannot connect",
    );
}
