// The typed-array records that cross between TypeScript and the addon.
#pragma once

#include <cstdint>

namespace weir {

// An IPv6 or IPv4-mapped address as four host-order words, and a port (src/transport/udp/address.ts).
struct Address {
  uint32_t words[4];
  uint32_t port;
};

// Mirrors `Outgoing` in src/transport/udp/outbox.ts.
struct Outgoing {
  int32_t socket;
  uint32_t offset;
  uint32_t length;
  uint32_t tos;
  Address address;
  int32_t context;
  uint32_t indexHigh;
  uint32_t indexLow;
  int32_t trailer;
};

// Bytes that are free after each outgoing packet.
constexpr uint32_t kTrailerRoom = 32;

}  // namespace weir
