//! `quota` and `policy --max-history`, as they are typed and shown.

use crate::rig::Rig;

#[test]
fn quotas_nest_and_show_in_df_usage_and_the_metrics() {
    let rig = Rig::mounted(2, 1);
    let name = "mnt/a/in \"side\"\n";
    rig.shell("mkdir -p mnt/a/$'in \"side\"\\n'; head -c 6M /dev/urandom > mnt/a/file")
        .ok();
    assert!(rig.run(&["quota", "mnt/a"]).ok().contains("no quota"));
    assert!(
        rig.run(&["quota", "mnt/a", "10MiB"])
            .ok()
            .contains("6.0 MiB of its quota of 10.0 MiB")
    );
    rig.run(&["quota", name, "8 mib"]).ok();
    rig.lose(&[0]);
    assert_eq!(
        rig.shell("df -BM --output=size,avail mnt/a mnt/a/in* | tail -2 | xargs")
            .ok(),
        "10M 4M 8M 4M\n"
    );
    rig.shell("cp mnt/a/file mnt/a/in*")
        .fails(1, "quota exceeded");
    rig.shell("varvefs restore --to mnt/a/copy mnt/a/file 1")
        .fails(1, "quota exceeded");
    assert_eq!(
        rig.run(&["quota", "--json", "mnt"]).json()[1]["limit_bytes"],
        8 << 20
    );
    assert_eq!(
        rig.run(&["usage", "--json", "mnt"]).json()[0]["quota_bytes"],
        10 << 20
    );
    assert!(
        rig.run(&["usage", "mnt/a"])
            .ok()
            .contains("its quota of 8.0 MiB")
    );
    let metrics = rig.run(&["status", "--prometheus", "mnt"]).stdout;
    assert!(
        metrics.contains(r#"path="/a"} 6291456"#)
            && metrics.contains(r#"path="/a/in \"side\"\\n"} 8388608"#),
        "{metrics}"
    );
    rig.run(&["quota", "mnt/a", "1M"]).fails(0, "5.0 MiB over");
    rig.run(&["quota", "mnt/a", "10"]).fails(2, "unit");
    rig.run(&["quota", "mnt/a/file", "1G"])
        .fails(1, "Not a directory");
    rig.run(&["quota", "mnt/absent", "1G"])
        .fails(1, "No such file");
    rig.shell("varvefs quota mnt/a none; cp mnt/a/file mnt/a/copy")
        .ok();
}

#[test]
fn a_replica_has_the_quotas_and_follows_a_cap_that_it_has_agreed_to() {
    let (source, replica) = (Rig::mounted(1, 0), Rig::mounted(1, 0));
    let run = |flags: &str| {
        source.shell(&format!(
            "varvefs replicate {flags} mnt {}",
            replica.root.display()
        ))
    };
    let save =
        "for n in 1 2 3; do head -c 100k /dev/urandom > mnt/q/file; done; varvefs compact mnt";
    source
        .shell(&format!(
            "mkdir mnt/q; varvefs quota mnt/q 1MiB; {save}; chattr +a mnt/q"
        ))
        .ok();
    run("").ok();
    let told = source
        .run(&["policy", "--json", "--max-history", "150KiB", "mnt/q"])
        .json();
    assert_eq!(told["max_history"], 150 << 10);
    run("").exits(1);
    run("--yes").ok();
    source.shell(save).ok();
    run("").ok();
    assert_eq!(replica.versions("q/file").len(), 2);
    let look = "stat -c %w mnt/q/file; lsattr -d mnt/q; df --output=size,used mnt/q";
    assert_eq!(replica.shell(look).ok(), source.shell(look).ok());
    replica
        .shell("varvefs promote --yes mnt; head -c 1M /dev/zero > mnt/q/more")
        .fails(1, "quota exceeded");
}
