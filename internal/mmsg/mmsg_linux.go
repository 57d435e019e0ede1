package mmsg

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Header is the kernel's struct mmsghdr.
type Header struct {
	unix.Msghdr
	// N is how many bytes were received or sent.
	N uint32
}

// Receive returns how many messages it has filled in.
func Receive(fd int, msgs []Header) (int, unix.Errno) {
	return result(unix.Syscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), unix.MSG_DONTWAIT, 0, 0))
}

// ReceiveQuietly is Receive without telling Go's scheduler, which would wake its
// monitor thread to poll for as long as the program is busy. It is not for a loop
// that never sleeps: nothing might then look after the program's other sockets.
func ReceiveQuietly(fd int, msgs []Header) (int, unix.Errno) {
	return result(unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), unix.MSG_DONTWAIT, 0, 0))
}

// Send returns how many messages the kernel has taken.
func Send(fd int, msgs []Header) (int, unix.Errno) {
	return result(unix.Syscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), unix.MSG_DONTWAIT, 0, 0))
}

func result(n, _ uintptr, errno unix.Errno) (int, unix.Errno) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// Iovec points at b.
func Iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

// SetName points a message at a socket address.
func SetName[T any](m *Header, addr *T) {
	m.Name, m.Namelen = (*byte)(unsafe.Pointer(addr)), uint32(unsafe.Sizeof(*addr))
}
