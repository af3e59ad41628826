//! Network namespaces. Named ones are those of `ip netns`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{io, panic, thread};

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};

const NAMED: &str = "/run/netns";
const CURRENT: &str = "/proc/thread-self/ns/net";

/// An open network namespace.
#[derive(Debug)]
pub struct Netns {
    file: File,
    path: PathBuf,
    id: u64,
}

impl Netns {
    /// Opens the namespace of a file, such as `/proc/1/ns/net`.
    pub fn open(path: PathBuf) -> io::Result<Self> {
        let file = File::open(&path)?;
        Ok(Self { id: file.metadata()?.ino(), file, path })
    }

    /// The calling thread's namespace.
    pub fn current() -> io::Result<Self> {
        Self::open(CURRENT.into())
    }

    /// Makes a namespace that lasts while it is open or in use.
    pub fn anonymous() -> io::Result<Self> {
        on_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(io::Error::from)
                .and_then(|()| Self::current())
        })
    }

    /// Opens a named namespace.
    pub fn named(name: &str) -> io::Result<Self> {
        Self::open(Path::new(NAMED).join(name))
    }

    /// Whether the name is taken.
    pub fn exists(name: &str) -> bool {
        Path::new(NAMED).join(name).exists()
    }

    /// Makes a named namespace.
    pub fn create(name: &str) -> io::Result<Self> {
        fs::create_dir_all(NAMED)?;
        // A shared mount, as `ip netns` expects, lets a deletion reach other mount namespaces.
        let share = || mount(NONE, NAMED, NONE, MsFlags::MS_SHARED | MsFlags::MS_REC, NONE);
        if share() == Err(Errno::EINVAL) {
            mount(Some(NAMED), NAMED, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?;
            share()?;
        }
        let path = Path::new(NAMED).join(name);
        File::create_new(&path)?;
        on_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            mount(Some(CURRENT), &path, NONE, MsFlags::MS_BIND, NONE)
        })
        .inspect_err(|_| drop(fs::remove_file(&path)))?;
        Self::open(path)
    }

    /// Removes a name, if it exists. The namespace ends with its last user.
    pub fn delete(name: &str) -> io::Result<()> {
        let path = Path::new(NAMED).join(name);
        // This fails if the namespace was never mounted, which is as good.
        let _ = umount2(&path, MntFlags::MNT_DETACH);
        fs::remove_file(path).or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })
    }

    /// Every namespace that has a name or a process.
    pub fn all() -> impl Iterator<Item = Self> {
        let named = fs::read_dir(NAMED).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut seen = HashSet::new();
        named
            .chain(processes().map(|(_, path)| path))
            .filter_map(|path| Self::open(path).ok())
            .filter(move |netns| seen.insert(netns.id))
    }

    /// The processes in any of the namespaces with these [`id`](Self::id)s.
    pub fn processes_in(ids: &HashSet<u64>) -> Vec<i32> {
        let is_inside =
            |path: &Path| fs::metadata(path).is_ok_and(|file| ids.contains(&file.ino()));
        processes().filter(|(_, path)| is_inside(path)).map(|(pid, _)| pid).collect()
    }

    /// Another handle to the same namespace.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, path: self.path.clone(), id: self.id })
    }

    /// Tells this namespace from all others that exist now.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The words that run a shell command in this namespace.
    pub fn shell_prefix(&self) -> String {
        let text = self.path.to_string_lossy();
        let is_plain =
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte));
        match text.strip_prefix(NAMED).and_then(|name| name.strip_prefix('/')) {
            _ if text == CURRENT => String::new(),
            Some(name) if is_plain => format!("ip netns exec {name} "),
            _ if is_plain => format!("nsenter --net={text} "),
            _ => format!("nsenter --net='{}' ", text.replace('\'', r"'\''")),
        }
    }

    /// Runs `task` in this namespace. Sockets that it opens stay there.
    pub fn run<T: Send>(&self, task: impl FnOnce() -> T + Send) -> io::Result<T> {
        if fs::metadata(CURRENT)?.ino() == self.id {
            return Ok(task());
        }
        on_thread(|| self.enter().map(|()| task()))
    }

    /// Moves the calling thread into this namespace.
    pub fn enter(&self) -> io::Result<()> {
        Ok(setns(&self.file, CloneFlags::CLONE_NEWNET)?)
    }

    /// A command that runs in this namespace, which must stay open until it has started.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let (mut command, fd) = (Command::new(program.as_ref()), self.file.as_raw_fd());
        // SAFETY: setns is a bare system call, which is safe between fork and exec.
        unsafe {
            command.pre_exec(move || crate::syscall::check(libc::setns(fd, libc::CLONE_NEWNET)))
        };
        command
    }

    /// Gives the calling thread, and what it starts, a new network namespace and an empty `/run`.
    /// Names made from then on are private, and vanish with their last process.
    pub fn isolate() -> io::Result<()> {
        unshare(CloneFlags::CLONE_NEWNET)?;
        Self::private_mounts()?;
        Ok(mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::empty(), Some("mode=755"))?)
    }

    /// Gives the calling thread a `/sys` that shows the interfaces of its network namespace.
    pub fn remount_sys() -> io::Result<()> {
        Self::private_mounts()?;
        // Where /sys cannot be unmounted, the new one covers it.
        let _ = umount2("/sys", MntFlags::MNT_DETACH);
        Ok(mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)?)
    }

    /// Has the calling thread, and what it starts, see `file` at `path`.
    pub fn cover(path: &Path, file: &Path) -> io::Result<()> {
        Self::private_mounts()?;
        Ok(mount(Some(file), path, NONE, MsFlags::MS_BIND, NONE)?)
    }

    fn private_mounts() -> nix::Result<()> {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)
    }
}

impl AsFd for Netns {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

const NONE: Option<&str> = None;

fn processes() -> impl Iterator<Item = (i32, PathBuf)> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| {
        Some((entry.file_name().to_str()?.parse().ok()?, entry.path().join("ns/net")))
    })
}

/// Namespaces belong to threads, so a thread that ends takes its change with it.
fn on_thread<T: Send>(task: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        scope.spawn(task).join().unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}
