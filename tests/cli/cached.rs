//! Bytes that memory still has, after the nodes have lost them.

use crate::rig::Rig;

/// The files `a` and `b` have just been read, and are damaged beyond parity. `text` is what `a` held.
fn read_and_then_damaged() -> Rig {
    let rig = Rig::mounted(2, 1);
    rig.shell(
        "head -c 100K /dev/urandom | base64 | tee text > mnt/a; head -c 200K /dev/urandom > mnt/b
         varvefs unmount mnt; varvefs mount d0 mnt; cat mnt/a mnt/b mnt/.versions/b/1 > /dev/null
         for share in d{0,1}/segment-*; do shred -xn1 $share; done",
    )
    .ok();
    rig
}

#[test]
fn nothing_new_comes_to_depend_on_them() {
    for steps in [
        "cat text > mnt/a",
        "sed -i '50i new' text; cat text > mnt/a",
        "cat text > mnt/new; mv mnt/new mnt/a",
        "sed -i '50i new' text; cat text > mnt/a.2; varvefs compact mnt || true; mv mnt/a.2 mnt/a",
    ] {
        let rig = read_and_then_damaged();
        rig.shell(&format!(
            "{steps}; varvefs unmount mnt; varvefs mount d0 mnt; cmp text mnt/a"
        ))
        .ok();
    }
}

#[test]
fn they_count_as_damaged() {
    let rig = read_and_then_damaged();
    let found = rig.run(&["find", "--json", "--damaged", "*", "mnt"]).json();
    assert_eq!(found.as_array().unwrap().len(), 2, "{found}");
    rig.shell("echo good > mnt/b; varvefs restore mnt/b 1")
        .fails(4, "cannot be read whole");
}
