package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// resetByXDP are the drivers that stop the interface to rebuild its rings when a program is
// attached or removed, in Linux 6.12.
var resetByXDP = []string{"bnxt_en", "ena", "i40e", "ice", "igb", "igc", "ixgbe", "ixgbevf", "mlx4_en", "mlx5_core"}

// wantsPerfmon reports whether the verifier refuses the program to this process for lack of
// CAP_PERFMON. If it could not be asked, any kernel before 6.6 may.
func (e *checker) wantsPerfmon() bool {
	if e.PointersErr == nil || errors.Is(e.PointersErr, unix.EACCES) {
		return e.PointersErr != nil
	}
	major, minor, err := e.version()
	return err == nil && (major < 6 || major == 6 && minor < 6) && !e.has(unix.CAP_PERFMON) && !e.has(unix.CAP_SYS_ADMIN)
}

func (e *checker) attaching() Finding {
	switch link := e.Link; {
	case e.needXDP == OK:
		return found(OK, "the UDP path attaches nothing")
	case e.settings.XDP.Mode == "generic":
		return found(OK, "generic mode leaves the driver alone")
	case link.DriverErr != nil:
		return unreadable("the driver", link.DriverErr).fix("ethtool -i %s", e.dev)
	case slices.Contains(resetByXDP, link.Driver):
		return found(Warn, "%s interrupts all traffic on %s when a sequencer starts or stops", link.Driver, e.dev).
			fix("keep replicas, PTP and ssh on another interface, or allow for the pause")
	}
	return found(OK, "the driver, %q, is not known to reset the link", e.Link.Driver)
}

func (e *checker) busyPolling() Finding {
	switch d := e.Device; {
	case e.needXDP == OK || !e.settings.XDP.BusyPoll:
		return found(OK, "not used")
	case d.PollingErr != nil:
		return unreadable("whether interrupts are deferred", d.PollingErr).fix("read napi_defer_hard_irqs and gro_flush_timeout in /sys/class/net/%s", e.dev)
	case d.DeferIRQs == 0 || d.FlushTimeout == 0:
		set := func(name string, value int) string {
			return fmt.Sprintf("echo %d | sudo tee %s", value, shellWord("/sys/class/net/"+e.Link.Name+"/"+name))
		}
		return found(Warn, "interrupts go on, as napi_defer_hard_irqs is %d and gro_flush_timeout is %d", d.DeferIRQs, d.FlushTimeout).
			fix("%s; %s", set("napi_defer_hard_irqs", 2), set("gro_flush_timeout", 200_000))
	}
	return found(OK, "interrupts are deferred for %d ns", e.Device.FlushTimeout)
}

func (e *checker) vlanTags() Finding {
	link, verdict := e.Link, e.needXDP
	if e.settings.Listen.Addr().IsUnspecified() {
		verdict = Warn // clients may all be on the untagged network
	}
	switch err := cmp.Or(link.DriverErr, link.VLANErr); {
	case e.needXDP == OK:
		return found(OK, "the kernel handles them on the UDP path")
	case err != nil:
		return unreadable("whether tags reach XDP", err).fix("ethtool -k %s", e.dev)
	case link.VLAN == "":
		return found(OK, "it listens on no VLAN of %s", e.dev)
	case link.StripsTags:
		return found(verdict, "%s hides the tags of %s from XDP, so replies lack them", e.dev, link.VLAN).fix("ethtool -K %s rxvlan off", e.dev)
	}
	return found(OK, "those of %s reach XDP", link.VLAN)
}
