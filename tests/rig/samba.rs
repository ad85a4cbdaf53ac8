//! An smbd with a network of its own, which its clients enter: smbcacls knows only the usual port.
//!
//! Include it as `#[path = "../rig/samba.rs"] pub mod samba;`.

use std::fs;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::rig::{Ran, Rig, wait_until};

/// Every Debian system has them.
pub const USERS: [&str; 2] = ["nobody", "daemon"];
const PASSWORD: &str = "made-up";

pub struct Samba<'a> {
    rig: &'a Rig,
    server: Child,
}

impl<'a> Samba<'a> {
    /// In `shares`, `/srv/files` stands for the mount.
    pub fn start(rig: &'a Rig, shares: &str) -> Samba<'a> {
        let home = rig.scratch.join("samba");
        let mut settings = String::from(
            "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\n\
             disable netbios = yes\nload printers = no\ndisable spoolss = yes\nmulticast dns register = no\n",
        );
        for key in [
            "private dir",
            "lock dir",
            "state directory",
            "cache directory",
            "pid directory",
            "ncalrpc dir",
        ] {
            let directory = home.join(&key[..3]);
            fs::create_dir_all(&directory).unwrap();
            settings += &format!("{key} = {}\n", directory.display());
        }
        settings += &shares.replace("/srv/files", rig.root.to_str().unwrap());
        fs::write(home.join("smb.conf"), settings).unwrap();
        for user in USERS {
            let typed = format!("printf '%s\\n' {PASSWORD} {PASSWORD}");
            rig.shell(&format!(
                "{typed} | pdbedit -s samba/smb.conf -a -t -u {user}"
            ))
            .ok();
        }
        // The rig's time limit gives it a process group of its own.
        let script = "ip link set lo up; echo $$ > samba/network
            exec smbd --foreground --no-process-group -s $PWD/samba/smb.conf -l $PWD/samba";
        let mut command = rig.command("unshare");
        command.args(["--net", "sh", "-ec", script]);
        _ = fs::remove_file(home.join("network"));
        let server = command.stdout(Stdio::null()).spawn().unwrap();
        wait_until("smbd listens", || {
            let sockets = rig.shell("nsenter -n -t $(< samba/network) ss -Hltn");
            sockets.stdout.contains(":445")
        });
        Samba { rig, server }
    }

    /// Runs smbclient or smbcacls on a share, in the rig's scratch directory.
    pub fn run(&self, program: &str, (user, share): (&str, &str), words: &[&str]) -> Ran {
        let process = fs::read_to_string(self.rig.scratch.join("samba/network")).unwrap();
        let mut command = self.rig.command("nsenter");
        command.args(["-n", "-t", process.trim(), program]);
        command.arg(format!("//127.0.0.1/{share}")).args(words);
        Ran::of(command.args(["-s", "samba/smb.conf", "-U", &format!("{user}%{PASSWORD}")]))
    }

    pub fn client(&self, who: (&str, &str), commands: &str) -> Ran {
        self.run("smbclient", who, &["-c", commands])
    }
}

impl Drop for Samba<'_> {
    fn drop(&mut self) {
        _ = killpg(Pid::from_raw(self.server.id() as i32), Signal::SIGKILL);
        _ = self.server.wait();
    }
}
