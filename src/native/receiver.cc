#include "receiver.h"

#include <algorithm>
#include <cstring>

namespace weir {
namespace {

template <typename T>
T valueOf(const cmsghdr* header) {
  T value;
  memcpy(&value, CMSG_DATA(header), sizeof value);
  return value;
}

}  // namespace

Receiver::Receiver(uint8_t* bytes, Incoming* batch, double* report, LocalAddresses& locals)
    : bytes_(bytes), batch_(batch), report_(report), locals_(locals) {
  for (size_t slot = 0; slot < kSlots; slot++) prepare(slot);
}

size_t Receiver::receive(std::span<Socket*> ready, size_t first) {
  // Each round shares the free slots equally among the sockets that may hold more, so that a flooded
  // socket gets only what the others leave.
  size_t count = first;
  while (!ready.empty() && ready.size() <= kSlots - count) {
    size_t share = (kSlots - count) / ready.size();
    size_t unfinished = 0;
    for (Socket* socket : ready) {
      size_t received = read(*socket, count, share);
      count += received;
      if (received == share) ready[unfinished++] = socket;
    }
    ready = ready.first(unfinished);
  }
  return finish(first, count);
}

// Reads one datagram. A phone's packets come one by one, and recvmmsg would look for a second each time.
size_t Receiver::receiveAlone(Socket& socket, size_t first) {
  bool again = std::exchange(lastAlone_, socket.fd.get()) == socket.fd.get();
  if (again || socket.bursts) return finish(first, first + read(socket, first, kSlots - first));
  ssize_t length = recvmsg(socket.fd.get(), &messages_[first].msg_hdr, MSG_TRUNC);
  if (length < 0) return first;
  messages_[first].msg_len = length;
  origins_[first] = &socket;
  return finish(first, first + 1);
}

size_t Receiver::finish(size_t first, size_t end) {
  for (size_t slot = first; slot < end; slot++) {
    batch_[slot] = describe(slot);
    prepare(slot);
  }
  return end;
}

size_t Receiver::read(Socket& socket, size_t first, size_t limit) {
  // MSG_TRUNC yields the real length of a datagram that is longer than its slot.
  int received = recvmmsg(socket.fd.get(), messages_ + first, limit, MSG_TRUNC, nullptr);
  if (received < 0) return 0;
  socket.bursts = received > 1;
  std::fill_n(origins_ + first, received, &socket);
  return received;
}

void Receiver::prepare(size_t index) {
  Slot& slot = slots_[index];
  slot.payload = {bytes_ + index * kSlotBytes, kSlotBytes};
  msghdr& message = messages_[index].msg_hdr = {};
  message.msg_name = &slot.source;
  message.msg_namelen = sizeof slot.source;
  message.msg_iov = &slot.payload;
  message.msg_iovlen = 1;
  message.msg_control = slot.control;
  message.msg_controllen = sizeof slot.control;
}

Incoming Receiver::describe(size_t slot) {
  Socket& socket = *origins_[slot];
  Incoming incoming{socket.fd.get(), messages_[slot].msg_len, 0, 0, slots_[slot].source.toAddress()};
  msghdr* message = &messages_[slot].msg_hdr;
  slots_[slot].stamp = 0;
  for (cmsghdr* header = CMSG_FIRSTHDR(message); header; header = CMSG_NXTHDR(message, header)) {
    auto is = [header](int level, int type) { return header->cmsg_level == level && header->cmsg_type == type; };
    if (is(SOL_SOCKET, SCM_TIMESTAMPNS)) {
      auto time = valueOf<timespec>(header);
      slots_[slot].stamp = time.tv_sec * 1e3 + time.tv_nsec / 1e6;
    } else if (is(IPPROTO_IP, IP_TOS)) {
      incoming.ecn = valueOf<uint8_t>(header) & 3;
    } else if (is(IPPROTO_IPV6, IPV6_TCLASS)) {
      incoming.ecn = valueOf<int>(header) & 3;
    } else if (is(IPPROTO_IP, IP_PKTINFO)) {
      SocketAddress local{.v4 = {AF_INET, 0, valueOf<in_pktinfo>(header).ipi_spec_dst, {}}};
      incoming.socket |= locals_.tagOf(local.toAddress());
    } else if (is(IPPROTO_IPV6, IPV6_PKTINFO)) {
      SocketAddress local{.v6 = {AF_INET6, 0, 0, valueOf<in6_pktinfo>(header).ipi6_addr, 0}};
      incoming.socket |= locals_.tagOf(local.toAddress());
    } else if (is(SOL_SOCKET, SO_RXQ_OVFL)) {
      uint32_t drops = valueOf<uint32_t>(header);
      report_[kKernelDrops] += drops - std::exchange(socket.drops, drops);
    }
  }
  return incoming;
}

}  // namespace weir
