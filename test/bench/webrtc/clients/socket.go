package main

import (
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	batchSize     = 64
	receiveBuffer = 4 << 20
)

// A connected UDP socket that Go's poller does not watch, so that no packet wakes this process.
type socket struct {
	fd    int
	drops uint32
}

// The ancillary data of a datagram. The kernel adds the count of drops once there has been one.
type ancillary struct {
	timeHeader  unix.Cmsghdr
	time        unix.Timespec
	dropsHeader unix.Cmsghdr
	drops       uint32
}

var batch struct {
	headers [batchSize]struct {
		unix.Msghdr
		length uint32
	}
	vectors   [batchSize]unix.Iovec
	ancillary [batchSize]ancillary
	data      [batchSize][1500]byte
}

func init() {
	for i := range batch.headers {
		batch.vectors[i].Base = &batch.data[i][0]
		batch.vectors[i].SetLen(len(batch.data[i]))
		batch.headers[i].Iov = &batch.vectors[i]
		batch.headers[i].SetIovlen(1)
		batch.headers[i].Control = (*byte)(unsafe.Pointer(&batch.ancillary[i]))
		batch.headers[i].SetControllen(int(unsafe.Sizeof(ancillary{})))
	}
}

func dial(localPort int, address string, port int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	// Only root may exceed net.core.rmem_max.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
	}
	for _, option := range []int{unix.SO_TIMESTAMPNS, unix.SO_RXQ_OVFL} {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, 1); err != nil {
			return nil, err
		}
	}
	if err := unix.Bind(fd, &unix.SockaddrInet4{Port: localPort}); err != nil {
		return nil, err
	}
	remote := unix.SockaddrInet4{Port: port}
	copy(remote.Addr[:], net.ParseIP(address).To4())
	return &socket{fd: fd}, unix.Connect(fd, &remote)
}

// A datagram that the kernel refuses shows as loss.
func (s *socket) send(datagram []byte) {
	unix.RawSyscall(unix.SYS_WRITE, uintptr(s.fd), uintptr(unsafe.Pointer(&datagram[0])), uintptr(len(datagram)))
}

// Calls receive with each waiting datagram, and the time in nanoseconds at which the kernel got it.
func (s *socket) drain(receive func(datagram []byte, arrival int64)) {
	for {
		headers := uintptr(unsafe.Pointer(&batch.headers[0]))
		count, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.fd), headers, batchSize, 0, 0, 0)
		if errno != 0 {
			return
		}
		for i := range batch.headers[:count] {
			header, extra := &batch.headers[i], &batch.ancillary[i]
			if uintptr(header.Controllen) > unsafe.Offsetof(extra.dropsHeader) {
				window.drops += int(extra.drops - s.drops)
				s.drops = extra.drops
			}
			header.SetControllen(int(unsafe.Sizeof(*extra)))
			receive(batch.data[i][:header.length], extra.time.Nano())
		}
		if count < batchSize {
			return
		}
	}
}
