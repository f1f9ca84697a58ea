#include "assemble.h"

#include <cstring>

#include "addon.h"
#include "srtp.h"

namespace weir {

void assemble(std::span<uint8_t> memory, Outgoing& packet) {
  require(uint64_t{packet.offset} + packet.length + kTrailerRoom <= memory.size() &&
              uint64_t{packet.bodyOffset} + packet.bodyLength <= memory.size() && packet.bodyLength <= packet.length,
          "A packet lies outside the memory");
  auto bytes = memory.subspan(packet.offset, packet.length);
  std::memmove(bytes.last(packet.bodyLength).data(), memory.data() + packet.bodyOffset, packet.bodyLength);
  if (packet.context >= 0) packet.length = srtp::protect(packet.context, bytes, packet.index.value());
  if (packet.trailer >= 0 && packet.length > 0) memory[packet.offset + packet.length++] = packet.trailer;
}

namespace {

// For a driver that does its own sending. `udpSend` assembles by itself.
const Export assembleBatch("assembleBatch", [](const Call& call) -> napi_value {
  auto memory = call.bytes(0);
  auto batch = call.records<Outgoing>(1);
  auto count = static_cast<size_t>(call.integer(2));
  require(count <= batch.size(), "The batch is too long");
  for (Outgoing& packet : batch.first(count)) assemble(memory, packet);
  return nullptr;
});

}  // namespace
}  // namespace weir
