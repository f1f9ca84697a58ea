// What src/transport/udp/native-driver.ts calls.
#include "udp.h"

namespace weir {
namespace {

Udp& udpOf(const Call& call) {
  Udp& udp = call.handle<Udp>(0);
  require(udp.isOpen(), "The network is closed");
  return udp;
}

const Export udpOpen("udpOpen", [](const Call& call) {
  auto bytes = call.bytes(1);
  auto batch = call.records<Incoming>(2);
  auto report = call.doubles(3);
  require(batch.size() >= Receiver::kSlots && bytes.size() >= Receiver::kSlots * kSlotBytes,
          "There is no room for a batch");
  require(report.size() >= kReportSize, "The report is too short");
  Udp::Shared shared{bytes, batch.data(), report.data(), {}};
  for (size_t index : {1, 2, 3}) shared.owners.emplace_back(call.env, call[index]);
  return call.wrap(new Udp(call.env, call[0], std::move(shared), call.boolean(4), call.boolean(5)));
});

const Export udpClose("udpClose", [](const Call& call) -> napi_value {
  call.handle<Udp>(0).close();
  return nullptr;
});

const Export udpReadClock("udpReadClock", [](const Call& call) -> napi_value {
  udpOf(call).readClock();
  return nullptr;
});

const Export udpWakeAt("udpWakeAt", [](const Call& call) -> napi_value {
  // In an array, as JavaScript would allocate to pass a fraction.
  auto deadline = call.doubles(1);
  require(deadline.size() == 1, "That is not a deadline");
  udpOf(call).wakeAt(deadline[0]);
  return nullptr;
});

const Export udpMute("udpMute", [](const Call& call) -> napi_value {
  udpOf(call).mute(call.boolean(1));
  return nullptr;
});

const Export udpBind("udpBind", [](const Call& call) {
  auto local = call.records<Address>(1);
  require(local.size() == 1 && local[0].port <= 0xffff, "That is not an address");
  return call.result(udpOf(call).bind(local[0]));
});

const Export udpUnbind("udpUnbind", [](const Call& call) -> napi_value {
  udpOf(call).unbind(call.integer(1));
  return nullptr;
});

const Export udpReceive("udpReceive", [](const Call& call) -> napi_value {
  udpOf(call).receive();
  return nullptr;
});

const Export udpSend("udpSend", [](const Call& call) -> napi_value {
  auto descriptors = call.records<const Outgoing>(1);
  auto count = static_cast<size_t>(call.integer(2));
  require(count <= descriptors.size(), "There are fewer descriptors than that");
  udpOf(call).send(descriptors.first(count));
  return nullptr;
});

}  // namespace
}  // namespace weir
