use std::fs;

use super::*;

fn labelled() -> (tempfile::TempDir, PathBuf, Directory) {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("node");
    fs::create_dir(&path).unwrap();
    let node = Directory::open(&path).unwrap();
    node.claim().unwrap();
    node.put(LABEL, b"one").unwrap();
    (root, path, node)
}

#[test]
fn files_are_private_and_read_back_however_many_there_are() {
    let (_root, path, node) = labelled();
    fs::create_dir(path.join("lost+found")).unwrap();
    for index in 0..=MOST_UNSYNCED_FILES {
        node.write_at(&format!("file-{index}"), 2, &[index as u8; 3])
            .unwrap();
    }
    node.truncate("file-7", 4).unwrap();
    node.truncate("file-7", 40).unwrap();
    node.remove("file-8").unwrap();
    node.remove("file-8").unwrap();
    node.sync().unwrap();
    let mut buffer = [9; 8];
    assert_eq!(node.read_at("file-7", 0, &mut buffer).unwrap(), 4);
    assert_eq!(buffer[..4], [0, 0, 7, 7]);
    assert!(!node.read_briefly("file-7", 0, &mut buffer));
    assert_eq!(node.list().unwrap().len(), MOST_UNSYNCED_FILES + 1);
    assert_eq!(
        fs::metadata(path.join("file-7")).unwrap().mode() & 0o777,
        0o600
    );
}

#[test]
fn a_long_write_reads_back_over_cached_bytes_however_it_lies_in_memory() {
    let (_root, _path, node) = labelled();
    let (mut memory, mut expected) = (vec![0; 2 << 20], vec![0; 2 << 20]);
    let page = memory.as_ptr().align_offset(4096);
    node.write_at("segment", 0, &expected).unwrap();
    for (start, offset, length) in [(0, 0, 1 << 20), (100, 4196, 900_000), (1, 2, 700_000)] {
        fastrand::fill(&mut memory);
        let bytes = &memory[page + start..][..length];
        node.write_at("segment", offset as u64, bytes).unwrap();
        expected[offset..][..length].copy_from_slice(bytes);
        let mut found = vec![0; expected.len()];
        node.read_at("segment", 0, &mut found).unwrap();
        assert!(found == expected, "at {offset}");
    }
    node.sync().unwrap();
}

#[test]
fn a_synced_file_takes_no_room_beyond_its_bytes() {
    let (_root, path, node) = labelled();
    node.write_at("segment", 0, &vec![7; 1 << 20]).unwrap();
    node.sync().unwrap();
    let found = fs::metadata(path.join("segment")).unwrap();
    assert!(found.len() == 1 << 20 && found.blocks() * 512 < 2 << 20);
}

#[test]
fn a_missing_directory_is_not_created() {
    let root = tempfile::tempdir().unwrap();
    assert!(Directory::open(&root.path().join("node")).is_err());
    assert!(!root.path().join("node").exists());
}

#[test]
fn nothing_is_written_to_a_directory_that_took_the_nodes_place() {
    let (root, path, node) = labelled();
    fs::rename(&path, root.path().join("moved")).unwrap();
    fs::create_dir(&path).unwrap();
    node.write_at("segment", 0, b"bytes").unwrap();
    assert!(node.sync().is_err());
    assert_eq!(fs::read_dir(&path).unwrap().count(), 0);
}

#[test]
fn only_a_label_changed_by_someone_else_fails_the_check() {
    let (_root, path, node) = labelled();
    let reader = Directory::open(&path).unwrap();
    node.put(LABEL, b"two").unwrap();
    node.check().unwrap();
    reader.check().unwrap();
    fs::write(path.join("copy"), b"old").unwrap();
    fs::rename(path.join("copy"), path.join(LABEL)).unwrap();
    assert!(node.check().is_err());
    fs::remove_file(path.join(LABEL)).unwrap();
    assert!(reader.check().is_err());
}

#[test]
fn syncing_a_file_that_someone_deleted_fails() {
    let (_root, path, node) = labelled();
    node.write_at("segment", 0, b"bytes").unwrap();
    fs::remove_file(path.join("segment")).unwrap();
    assert!(node.sync().is_err());
}

#[test]
fn a_failure_met_while_closing_files_early_reaches_the_next_sync() {
    let (_root, path, node) = labelled();
    node.write_at("segment", 0, b"bytes").unwrap();
    fs::remove_file(path.join("segment")).unwrap();
    for index in 0..MOST_UNSYNCED_FILES {
        node.write_at(&format!("file-{index}"), 0, b"x").unwrap();
    }
    assert!(node.sync().is_err());
}

#[test]
fn a_node_has_one_writer_at_a_time() {
    let (_root, path, node) = labelled();
    let second = Directory::open(&path).unwrap();
    assert_eq!(second.claim().unwrap_err().kind(), ErrorKind::WouldBlock);
    drop(node);
    second.claim().unwrap();
}

#[test]
fn names_and_links_cannot_lead_out_of_the_node() {
    let (root, path, node) = labelled();
    let outside = root.path().join("outside");
    fs::write(&outside, b"kept").unwrap();
    std::os::unix::fs::symlink(&outside, path.join("segment")).unwrap();
    assert!(node.write_at("segment", 0, b"lost").is_err());
    assert!(node.write_at("../outside", 0, b"lost").is_err());
    assert_eq!(fs::read(&outside).unwrap(), b"kept");
}

#[test]
fn the_anchor_is_the_nearest_mount_point() {
    let node = Directory::open(Path::new("/proc/self/fd")).unwrap();
    assert_eq!(node.anchor().unwrap(), "/proc");
}
