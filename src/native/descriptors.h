// The typed-array records that cross between TypeScript and the addon.
#pragma once

#include <compare>
#include <cstddef>
#include <cstdint>

namespace weir {

// An IPv6 or IPv4-mapped address as four host-order words, and a port (src/transport/udp/address.ts).
struct Address {
  uint32_t words[4];
  uint32_t port;

  bool isIpv4() const { return words[0] == 0 && words[1] == 0 && words[2] == 0xffff; }
  auto operator<=>(const Address&) const = default;
};

// A socket id is a file descriptor. On a socket that is bound to a wildcard, the bits from here up say which of the
// host's addresses a datagram came to or is to leave from (see LocalAddresses). A negative id is not a UDP socket.
constexpr int kSourceShift = 20;
constexpr int32_t kDescriptorMask = (1 << kSourceShift) - 1;

// The socket that a packet leaves by, its TOS byte, and where it goes.
struct Destination {
  int32_t socket;
  uint32_t tos;
  Address address;

  bool operator==(const Destination&) const = default;
};

// An SRTP packet index (RFC 3711 §3.3.1).
struct Index {
  uint32_t rollover;
  uint32_t sequence;

  uint64_t value() const { return uint64_t{rollover} << 16 | sequence; }
};

// Mirrors `Outgoing` in src/transport/udp/outbox.ts.
struct Outgoing {
  Destination destination;
  uint32_t offset;
  uint32_t length;
  int32_t context;
  Index index;
  int32_t trailer;
  // The packet's last `bodyLength` bytes are still at `bodyOffset`, in the datagram that they arrived in.
  uint32_t bodyOffset;
  uint32_t bodyLength;
};

// Bytes that are free after each outgoing packet.
constexpr uint32_t kTrailerRoom = 32;

// Mirrors `Incoming` in src/transport/udp/driver.ts. The nth datagram lies in the nth slot of the memory.
struct Incoming {
  int32_t socket;
  uint32_t length;
  uint32_t ecn;
  // Microseconds since the kernel received it.
  uint32_t age;
  Address source;
};

constexpr uint32_t kSlotBytes = 2048;
constexpr size_t kRtpHeader = 12;

// The places in the Float64Array that the network reports in. From kIdle on, they are added to.
// Mirrors src/transport/udp/native-driver.ts.
enum Report {
  kClock,
  // When TypeScript is to be called, at the latest. This is the one place that TypeScript sets.
  kDeadline,
  // How many datagrams are in the batch.
  kReceived,
  // Milliseconds spent asleep.
  kIdle,
  kBatchesIn,
  kBatchesOut,
  kKernelDrops,
  kSegmentedSends,
  kSegmentedPackets,
  kBufferFull,
  kUnreachable,
  kOtherErrors,
  kReportSize,
};

}  // namespace weir
