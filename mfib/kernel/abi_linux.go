package kernel

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// These follow linux/mroute.h and linux/mroute6.h, whose numbers are the same.
const (
	mrtInit   = 200
	mrtAddVIF = 202
	mrtDelVIF = 203
	mrtAddMFC = 204
	mrtDelMFC = 205
	mrtAssert = 207
	mrtPIM    = 208
	mrtTable  = 209

	siocGetSGCount = unix.SIOCPROTOPRIVATE + 1

	maxVIFs        = 32
	viffUseIfindex = 8

	msgNoCache  = 1
	msgWrongVIF = 2
)

type vifctl struct {
	vifi      uint16
	flags     uint8
	threshold uint8
	_         uint32
	ifindex   int32
	_         [4]byte
}

type mif6ctl struct {
	mifi      uint16
	_         uint8
	threshold uint8
	pifi      uint16
	_         uint32
}

type mfcctl struct {
	origin, group [4]byte
	parent        uint16
	ttls          [maxVIFs]uint8
	_             [4]uint32
}

type mf6cctl struct {
	origin, group unix.RawSockaddrInet6
	parent        uint16
	ifset         [8]uint32
}

// sgCounts ends both of the requests. A uintptr is as wide as C's long.
type sgCounts struct{ packets, bytes, wrongIf uintptr }

type siocSGReq struct {
	source, group [4]byte
	sgCounts
}

type siocSGReq6 struct {
	source, group unix.RawSockaddrInet6
	sgCounts
}

type igmpmsg struct {
	_             [2]uint32
	msgtype, mbz  uint8
	vif           uint8
	_             uint8
	source, group [4]byte
}

type mrt6msg struct {
	mbz, msgtype  uint8
	mif           uint16
	_             uint32
	source, group [16]byte
}

// bytesOf returns the memory of one of these structs.
func bytesOf[T any](v *T) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }

func setsockopt(fd, level, option int, value []byte) error {
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), uintptr(level), uintptr(option), uintptr(unsafe.Pointer(&value[0])), uintptr(len(value)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func ioctl(fd int, request uintptr, value []byte) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(&value[0]))); errno != 0 {
		return errno
	}
	return nil
}
