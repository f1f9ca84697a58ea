package main

import (
	"os"
	"sort"
	"time"

	"golang.org/x/sys/unix"
)

// How long after a window its last packets may still arrive and be read.
const grace = 300 * time.Millisecond

// The packets that were sent between two times, in nanoseconds, and what became of them.
type tally struct {
	from, to                   int64
	sent, drops, undecryptable int
	// In microseconds.
	delays []int32
}

var window tally

func (t *tally) countSent(at int64) {
	if at >= t.from && at < t.to {
		t.sent++
	}
}

func (t *tally) countDelivered(sentAt, arrival int64) {
	if sentAt >= t.from && sentAt < t.to {
		t.delays = append(t.delays, int32((arrival-sentAt)/1000))
	}
}

// Returns the microseconds of CPU that all threads of a process have taken. The clock's id is that of clock_getcpuclockid(3).
func cpuTime(pid int) (float64, error) {
	var spent unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|2), &spent)
	return float64(spent.Nano()) / 1000, err
}

func measure(request struct {
	Pid     int
	Seconds float64
}) (any, error) {
	length := time.Duration(request.Seconds * float64(time.Second))
	turn.Lock()
	from := time.Now()
	window = tally{from: from.UnixNano(), to: from.Add(time.Hour).UnixNano()}
	serverBefore, _ := cpuTime(request.Pid)
	ownBefore := must(cpuTime(os.Getpid()))
	turn.Unlock()

	time.Sleep(length)
	turn.Lock()
	window.to = time.Now().UnixNano()
	serverAfter, err := cpuTime(request.Pid)
	ownAfter := must(cpuTime(os.Getpid()))
	turn.Unlock()

	time.Sleep(grace)
	turn.Lock()
	result := window
	window = tally{}
	turn.Unlock()

	sort.Slice(result.delays, func(a, b int) bool { return result.delays[a] < result.delays[b] })
	percentile := func(rank int) int32 {
		if len(result.delays) == 0 {
			return 0
		}
		return result.delays[len(result.delays)*rank/100]
	}
	elapsed := float64(result.to-result.from) / 1000
	return map[string]any{
		"sent": result.sent, "delivered": len(result.delays), "undecryptable": result.undecryptable, "drops": result.drops,
		"p50": percentile(50), "p99": percentile(99),
		"elapsed": elapsed, "serverCpu": serverAfter - serverBefore, "ownCpu": ownAfter - ownBefore,
	}, err
}
