// Descriptors, socket addresses and the opening of a UDP socket.
#pragma once

#include <netinet/in.h>
#include <unistd.h>

#include <utility>

#include "descriptors.h"

namespace weir {

// Owns a file descriptor.
class Fd {
 public:
  explicit Fd(int fd = -1) : fd_(fd) {}
  Fd(Fd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Fd& operator=(Fd&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Fd() {
    if (fd_ >= 0) ::close(fd_);
  }

  int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }

 private:
  int fd_;
};

union SocketAddress {
  sockaddr any;
  sockaddr_in v4;
  sockaddr_in6 v6;

  // Returns the length. Linux takes an IPv4 destination on a dual-stack socket as it is.
  socklen_t assign(const Address& address);
  Address toAddress() const;
};

struct Socket {
  Fd fd;
  // Whether the kernel knows UDP_SEGMENT. One that doesn't would send a whole run as one datagram.
  bool canSegment = false;
  // Whether its last read gave more than one datagram.
  bool bursts = false;
  // The TOS byte of the packets that have no control message for it.
  uint8_t tos = 0;
  // The kernel's count of drops, as last seen.
  uint32_t drops = 0;

  // Returns 0, or an errno.
  int open(const Address& local);
  // Makes `value` its `tos`, for IPv4 and IPv6 alike, if the kernel agrees.
  void adoptTos(uint8_t value);
};

}  // namespace weir
