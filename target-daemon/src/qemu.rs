//! The QEMU arguments that attach a controller.

use crate::output::shell_word;
use crate::status::Controller;

pub const RECONNECT_NOTE: &str =
    "With QEMU 9.2 or later, write reconnect-ms=1000 in place of reconnect=1.";

/// A controller's socket, and how to attach it.
pub fn attachment(controller: &Controller) -> String {
    format!(
        "{} is at {} and attaches to QEMU with:\n{}",
        controller.name,
        controller.socket.display(),
        arguments(controller)
    )
}

/// Indented lines that can be pasted into a shell after `qemu-system-x86_64`.
fn arguments(controller: &Controller) -> String {
    // An id is a letter, followed by letters, digits and "-._".
    let id = format!(
        "eci-{}",
        controller
            .name
            .replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_")
    );
    // In QEMU's options a doubled comma stands for one.
    let path = controller.socket.to_string_lossy().replace(',', ",,");
    let queues = controller
        .queues
        .map(|queues| format!(",num-queues={queues}"))
        .unwrap_or_default();
    format!(
        "  -m 2G -object memory-backend-memfd,id=mem,size=2G,share=on -machine memory-backend=mem \\\n  \
         -chardev {} \\\n  -device vhost-user-blk-pci,chardev={id}{queues}\n",
        shell_word(&format!("socket,id={id},path={path},reconnect=1"))
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hostile_name_survives_the_shell_and_qemu() {
        let name = "a,server=on $(x) 'y'";
        let controller = Controller {
            name: name.into(),
            socket: format!("/s/{name}").into(),
            queues: Some(4),
            ..Controller::default()
        };
        let words = shlex::split(&arguments(&controller).replace("\\\n", "")).unwrap();
        assert_eq!(
            words[6..],
            [
                "-chardev",
                "socket,id=eci-a_server_on___x___y_,path=/s/a,,server=on $(x) 'y',reconnect=1",
                "-device",
                "vhost-user-blk-pci,chardev=eci-a_server_on___x___y_,num-queues=4"
            ]
        );
    }
}
