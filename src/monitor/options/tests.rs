use super::*;

/// Databases hold strings like these, so they must mean the same in every release.
#[test]
fn stored_options_keep_their_meaning() {
    for (stored, meaning) in [
        (
            "",
            "--key src,dst,proto,sport,dport --mode inline --sketch elastic,priority --memory 4MiB \
             --epoch 1s --history 60",
        ),
        (
            "--memory 4KiB",
            "--key src,dst,proto,sport,dport --mode inline --sketch elastic --memory 4KiB \
             --epoch 1s --history 60",
        ),
        (
            "--distinct src --half-life 2s",
            "--key dst --distinct src --mode inline --sketch elastic,priority,aroma --memory 12MiB \
             --epoch 200ms --half-life 2s --history 60",
        ),
        (
            "--mode daemon --sketch fm,deltoid",
            "--key src,dst,proto,sport,dport --mode daemon --fast-path 1024 --sketch deltoid,fm \
             --memory 84224KiB --epoch 1s --history 60",
        ),
        (
            "--inner --filter 'udp, tp_src=53' --mode=sampled --epsilon 0.05 --memory 600KB \
             --epoch 90s --history 5 --key vni,dst/24/64 --sketch elastic",
            "--key dst/24/64,vni --inner --filter udp,sport=53 --mode sampled --epsilon 0.05 \
             --delta 0.01 --sketch elastic --memory 600000 --epoch 1m30s --history 5",
        ),
        (
            "--sketch prefixes,elastic,countmin,elastic --budget 2.5% --heavy-only overload \
             --heavy-part adaptive --snapshot-size 100KB --compress max",
            "--key src,dst,proto,sport,dport --mode inline --budget 2.5% \
             --sketch elastic,countmin,prefixes --memory 12MiB --heavy-only overload \
             --heavy-part adaptive --snapshot-size 100000 --compress max --epoch 1s --history 60",
        ),
        (
            "--mode forward --output-port vm",
            "--mode forward --output-port vm --agent 169.254.0.1 --collector 169.254.0.2:6343 \
             --agent-mac 02:00:00:00:00:01 --collector-mac ff:ff:ff:ff:ff:ff --enterprise 32473 \
             --header-bytes 128 --epsilon 0.01 --delta 0.01 --epoch 1s",
        ),
        (
            "--mode forward --output-port 'a b' --collector 2001:db8::2 --enterprise 9 --budget 1% \
             --collector-mac 02:AB:00:00:00:02 --header-bytes 256 --epsilon 0.05 --epoch 10s",
            "--mode forward --output-port 'a b' --agent fe80::1 --collector [2001:db8::2]:6343 \
             --agent-mac 02:00:00:00:00:01 --collector-mac 02:ab:00:00:00:02 --enterprise 9 \
             --header-bytes 256 --epsilon 0.05 --delta 0.01 --budget 1% --epoch 10s",
        ),
    ] {
        let options = Options::parse(stored).unwrap();
        assert_eq!(options.to_string(), meaning);
        assert_eq!(Options::parse(meaning), Ok(options));
    }
}

#[test]
fn the_seed_is_never_shown() {
    let options = Options::parse("--seed hunter2").unwrap();
    assert!(!format!("{options} {options:?}").contains("hunter2"));
    assert_ne!(options.scope, Options::parse("").unwrap().scope);
}

#[test]
fn bad_options_name_the_cause_in_one_line() {
    for (text, cause) in [
        ("--kye src", "--kye"),
        ("--key mac", "\"mac\""),
        ("--key vni", "--inner"),
        ("--mode fast", "sampled"),
        ("--epsilon 0.1", "--mode sampled"),
        ("--mode sampled --delta 0.9", "--delta"),
        ("--memory 1TB", "256MiB"),
        ("--epoch 5", "unit"),
        ("--epoch 1ms", "10ms"),
        ("--history 0", "--history"),
        ("--history 99999", "at most 10240"),
        ("--filter 'udp", "quote"),
        ("--help", "--help"),
        ("--budget 3", "3%"),
        ("--budget NaN%", "3%"),
        ("--sketch bloom", "countmin"),
        ("--sketch univmon,elastic --memory 64KiB", "128KiB"),
        (
            "--sketch univmon --mode sampled --budget 3%",
            "--mode inline",
        ),
        ("--sketch countmin --heavy-only always", "--sketch elastic"),
        ("--sketch prefixes --key dport", "src or dst"),
        ("--snapshot-size 10", "2KiB"),
        ("--key src,dst --distinct src/8", "part of --key"),
        ("--distinct vni", "--inner"),
        ("--distinct src --sketch elastic", "--sketch aroma"),
        ("--sketch aroma --budget 3%", "every packet"),
        ("--sketch dbm --filter udp --budget 3%", "every packet"),
        ("--half-life 1s --epoch 2s", "--epoch"),
        ("--fast-path 100", "--mode daemon"),
        ("--mode daemon --fast-path 0", "--fast-path"),
        ("--mode daemon --budget 3%", "--mode inline"),
        ("--mode daemon --sketch dbm", "--mode inline"),
        ("--mode forward", "--output-port"),
        ("--output-port vm", "--mode forward"),
        (
            "--mode forward --output-port vm --filter udp",
            "--filter is for",
        ),
        (
            "--mode forward --output-port vm --collector vnf.example",
            "an IP address",
        ),
        (
            "--mode forward --output-port vm --agent ::1 --collector 10.0.0.1",
            "one IP version",
        ),
        (
            "--mode forward --output-port vm --agent-mac 02:00",
            "a MAC address",
        ),
        (
            "--mode forward --output-port vm --enterprise 1048576",
            "--enterprise",
        ),
        ("--sketch twolevel", "--distinct"),
        ("--half-life 1y", "30 days"),
        ("--half-life 1s --sketch elastic", "--sketch priority"),
    ] {
        let error = Options::parse(text).unwrap_err();
        assert!(
            error.contains(cause) && !error.contains('\n'),
            "{text}: {error}"
        );
    }
}
