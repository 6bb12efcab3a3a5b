//! A PostgreSQL server of our own, on loopback.

use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use gate_core::ledger::{Location, PostgresTarget};

pub struct Postgres {
    pub port: u16,
    folder: tempfile::TempDir,
    /// The server will not run as root.
    user: Option<u32>,
}

/// The ledger of the server that listens on `port`, or of the one that a relay there leads to.
pub fn location(port: u16) -> Location {
    Location::Postgres(Box::new(PostgresTarget::new(&url(port), None, None).unwrap()))
}

fn url(port: u16) -> String {
    format!("postgres://zerogate@127.0.0.1:{port}/postgres")
}

/// Debian keeps the server's programs off the path.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let found = versions.map(|version| version.unwrap().path().join("bin").join(name));
    found.filter(|path| path.exists()).max().unwrap_or_else(|| name.into())
}

impl Postgres {
    pub fn start() -> Self {
        let user = rustix::process::geteuid().is_root().then(|| {
            let id = Command::new("id").args(["-u", "postgres"]).output().unwrap().stdout;
            String::from_utf8(id).unwrap().trim().parse().unwrap()
        });
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::chown(folder.path(), user, None).unwrap();
        let mut server = Self { port: 0, folder, user };
        server
            .run("initdb", &["--no-sync", "-U", "zerogate", "-A", "trust", "-D", "data"])
            .unwrap();
        server.port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let options = format!("-p {} -h 127.0.0.1 -k ''", server.port);
        server
            .run("pg_ctl", &["-D", "data", "-l", "log", "-o", &options, "--wait", "start"])
            .unwrap();
        server
    }

    pub fn sql(&self, statement: &str) {
        self.run("psql", &["-X", "-v", "ON_ERROR_STOP=1", "-c", statement, &url(self.port)])
            .unwrap();
    }

    fn run(&self, name: &str, arguments: &[&str]) -> Result<(), String> {
        let mut command = Command::new(program(name));
        command.args(arguments).current_dir(self.folder.path()).env_clear();
        command.env("LC_ALL", "C").env("HOME", self.folder.path());
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        if let Some(user) = self.user {
            command.uid(user);
        }
        let done = command
            .output()
            .map_err(|error| format!("{name}: {error}; `make test` installs it"))?;
        if done.status.success() {
            Ok(())
        } else {
            Err(String::from_utf8_lossy(&done.stderr).into())
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.run("pg_ctl", &["-D", "data", "--mode", "immediate", "--wait", "stop"]);
    }
}
