"""Stands in for sudo or login: one attempt through the real libpam, reported as JSON. See machine.py."""

import ctypes as c
import json
import os
import sys

PAM_TTY, PAM_RHOST, PAM_RUSER, PAM_PROMPT_ECHO_OFF, PR_SET_NAME = 3, 4, 8, 1, 15

libc, libpam = c.CDLL("libc.so.6"), c.CDLL("libpam.so.0", c.RTLD_GLOBAL)
libc.calloc.restype = libc.strdup.restype = c.c_void_p


class Message(c.Structure):
    _fields_ = (("style", c.c_int), ("text", c.c_char_p))


class Response(c.Structure):
    _fields_ = (("text", c.c_void_p), ("unused", c.c_int))


Callback = c.CFUNCTYPE(c.c_int, c.c_int, c.POINTER(c.POINTER(Message)), c.POINTER(c.c_void_p), c.c_void_p)


class Conversation(c.Structure):
    _fields_ = (("callback", Callback), ("unused", c.c_void_p))


def through_libpam(service, user, call, ruser, rhost, tty, variables, password):
    shown, prompts = [], []

    def converse(count, messages, responses, unused):
        responses[0] = libc.calloc(count, c.sizeof(Response))
        for index in range(count):
            message = messages[index].contents
            if message.style == PAM_PROMPT_ECHO_OFF:
                c.cast(responses[0], c.POINTER(Response))[index].text = libc.strdup(password.encode())
            (prompts if message.style == PAM_PROMPT_ECHO_OFF else shown).append(message.text.decode())
        return 0

    handle, conversation = c.c_void_p(), Conversation(Callback(converse))
    started = libpam.pam_start_confdir(
        service.encode(), user.encode(), c.byref(conversation), b"/run/pam.d", c.byref(handle)
    )
    assert started == 0
    for item, value in {PAM_RUSER: ruser, PAM_RHOST: rhost, PAM_TTY: tty}.items():
        assert value is None or libpam.pam_set_item(handle, item, value.encode()) == 0
    for name, value in variables.items():
        assert libpam.pam_putenv(handle, f"{name}={value}".encode()) == 0
    status = getattr(libpam, call)(handle, 0)
    libpam.pam_end(handle, status)
    return {"admitted": status == 0, "shown": "\n".join(shown), "prompted": bool(prompts)}


def main(real_uid, login_uid, started_by, program, terminal, **attempt):
    if login_uid is not None:
        with open("/proc/self/loginuid", "w") as file:  # noqa: PTH123 - pathlib would double this script's time
            file.write(str(login_uid))
    os.setsid()  # This leaves the terminal that the tests were started from, if there is one.
    if terminal:
        os.open(os.ttyname(os.openpty()[1]), os.O_RDWR)  # A session adopts the first terminal that it opens.
    libc.prctl(PR_SET_NAME, started_by.encode())
    if child := os.fork():
        sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    libc.prctl(PR_SET_NAME, program.encode())
    if terminal == "background":
        os.setpgid(0, 0)
    os.setresuid(real_uid, 0, 0)  # as in a set-uid program
    print(json.dumps(through_libpam(**attempt)))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
