// Turns an outgoing descriptor into the bytes that go on the wire.
#pragma once

#include <span>

#include "descriptors.h"

namespace weir {

// Copies the packet's body behind its head, protects it if it has an SRTP context, and appends its trailer.
// Updates `packet.length`, which is 0 if the packet is not to be sent.
void assemble(std::span<uint8_t> memory, Outgoing& packet);

}  // namespace weir
