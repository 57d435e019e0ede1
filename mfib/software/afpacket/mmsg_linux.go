package afpacket

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// batchSize is the most packets in one system call.
const batchSize = 64

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	n uint32
}

// mmsg calls recvmmsg or sendmmsg, without waiting, and returns how many
// messages it took.
func mmsg(call uintptr, fd int, msgs []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.Syscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

// setName points a message at a socket address.
func setName[T any](m *mmsghdr, addr *T) {
	m.Name, m.Namelen = (*byte)(unsafe.Pointer(addr)), uint32(unsafe.Sizeof(*addr))
}
