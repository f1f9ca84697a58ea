// Lets a TCP connection that one thread accepted be served by another, which Node cannot do by itself.
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include "addon.h"

namespace weir {
namespace {

// The kernel takes no more than this beyond what is in flight, so that a slow reader's backlog stays in Weir's own
// queue, where video can be dropped from it.
constexpr int kUnsentBytes = 16 << 10;

// Returns a second descriptor for a connected TCP socket, set up for media, or -1.
const Export duplicateTcpSocket("duplicateTcpSocket", [](const Call& call) {
  int fd = call.integer(0), on = 1;
  if (setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) != 0) return call.result(-1);
  setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &kUnsentBytes, sizeof kUnsentBytes);
  return call.result(fcntl(fd, F_DUPFD_CLOEXEC, 0));
});

}  // namespace
}  // namespace weir
