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
  auto outgoing = call.records<Outgoing>(3);
  auto report = call.doubles(4);
  require(batch.size() >= Receiver::kSlots && bytes.size() >= Receiver::kSlots * kSlotBytes,
          "There is no room for a batch");
  require(report.size() >= kReportSize, "The report is too short");
  Udp::Shared shared{bytes, batch.data(), outgoing, report.data(), {}};
  for (size_t index : {1, 2, 3, 4}) shared.owners.emplace_back(call.env, call[index]);
  return call.wrap(new Udp(call.env, call[0], std::move(shared), call.boolean(5), call.boolean(6)));
});

const Export udpClose("udpClose", [](const Call& call) -> napi_value {
  call.handle<Udp>(0).close();
  return nullptr;
});

const Export udpReadClock("udpReadClock", [](const Call& call) -> napi_value {
  udpOf(call).readClock();
  return nullptr;
});

const Export udpArm("udpArm", [](const Call& call) -> napi_value {
  udpOf(call).arm();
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

const Export udpSourceTag("udpSourceTag", [](const Call& call) {
  auto local = call.records<Address>(1);
  require(local.size() == 1 && local[0].port == 0, "That is not an address");
  return call.result(udpOf(call).sourceTag(local[0]));
});

const Export udpUnbind("udpUnbind", [](const Call& call) -> napi_value {
  udpOf(call).unbind(call.integer(1));
  return nullptr;
});

const Export udpReceive("udpReceive", [](const Call& call) -> napi_value {
  auto first = static_cast<size_t>(call.integer(1));
  require(first < Receiver::kSlots, "There is no such slot");
  udpOf(call).receive(first);
  return nullptr;
});

const Export udpSend("udpSend", [](const Call& call) -> napi_value {
  udpOf(call).send(call.integer(1));
  return nullptr;
});

}  // namespace
}  // namespace weir
