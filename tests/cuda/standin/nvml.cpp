// A stand-in libnvidia-ml.so.1, for the real pynvml to load.
//
// Each nvmlInit reads the node from the file that STANDIN_NODE names, one GPU a line:
//     STATE LINK...
// STATE is ok, mig, lost, sick or nop2p. Each LINK is the index of the GPU at its other end, s for
// a switch, or - for a link that is down. Three more lead where NVML cannot see, as in a virtual
// machine: v and u to a switch, with a meaningless address and with none, and h to a hidden GPU.
#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <sstream>
#include <string>
#include <vector>

#include "device_nodes.h"

namespace {

enum { OK = 0, UNINITIALIZED = 1, INVALID_ARGUMENT = 2, NOT_SUPPORTED = 3, NO_DRIVER = 9, LOST = 15 };

struct Gpu {
  std::string state;
  std::vector<std::string> links;
};

struct PciInfo {
  char legacy_id[16];
  unsigned domain, bus, device, device_id, subsystem_id;
  char id[32];
};

std::vector<Gpu> gpus;
std::vector<int> reachable;
int users = 0;

void describe_pci(unsigned bus, PciInfo* pci) {
  *pci = {};
  pci->bus = bus;
  snprintf(pci->id, sizeof pci->id, "00000000:%02X:00.0", bus);
}

unsigned bus_of(unsigned index) { return 0x10 + 7 * index; }

bool has_link(const Gpu& gpu, const std::string& end) { return std::ranges::count(gpu.links, end); }

bool is_switched(const Gpu& gpu) { return has_link(gpu, "s") || has_link(gpu, "v") || has_link(gpu, "u"); }

}  // namespace

// A handle is a GPU's index plus one.
#define GPU(handle)                                           \
  if (!users) return UNINITIALIZED;                           \
  if (!handle || handle > gpus.size()) return INVALID_ARGUMENT; \
  [[maybe_unused]] unsigned index = handle - 1;               \
  Gpu& gpu = gpus[index];                                     \
  if (gpu.state == "lost") return LOST

#define LINK(handle, link)                       \
  GPU(handle);                                   \
  if (gpu.links.empty()) return NOT_SUPPORTED;   \
  if (link >= gpu.links.size()) return INVALID_ARGUMENT; \
  const std::string& remote = gpu.links[link]

extern "C" {

int nvmlInitWithFlags(unsigned) {
  const char* path = getenv("STANDIN_NODE");
  std::ifstream file(path ? path : "");
  if (!file) return NO_DRIVER;
  gpus.clear();
  for (std::string line; getline(file, line);) {
    std::istringstream words(line);
    Gpu& gpu = gpus.emplace_back();
    words >> gpu.state;
    for (std::string link; words >> link;) gpu.links.push_back(link);
  }
  reachable = reachable_gpus(gpus.size());
  users++;
  return OK;
}

int nvmlInit() { return nvmlInitWithFlags(0); }  // as torch calls it

int nvmlShutdown() { return users ? (users--, OK) : UNINITIALIZED; }

const char* nvmlErrorString(int) { return "stand-in error"; }

int nvmlDeviceGetCount_v2(unsigned* count) {
  *count = reachable.size();
  return users ? OK : UNINITIALIZED;
}

int nvmlDeviceGetHandleByIndex_v2(unsigned wanted, uintptr_t* handle) {
  *handle = wanted < reachable.size() ? reachable[wanted] + 1 : 0;
  GPU(*handle);
  return OK;
}

int nvmlDeviceGetUUID(uintptr_t handle, char* uuid, unsigned size) {
  GPU(handle);
  snprintf(uuid, size, "GPU-%02x000000-0000-0000-0000-000000000000", 0xa0 + index);
  return OK;
}

int nvmlDeviceGetName(uintptr_t handle, char* name, unsigned size) {
  GPU(handle);
  snprintf(name, size, "Stand-in GPU");
  return OK;
}

int nvmlDeviceGetCudaComputeCapability(uintptr_t handle, int* major, int* minor) {
  GPU(handle);
  *major = getenv("STANDIN_BLACKWELL") ? 10 : 9;
  *minor = 0;
  return OK;
}

// Backwards, so that code which takes an index for a minor number is found out.
int nvmlDeviceGetMinorNumber(uintptr_t handle, unsigned* minor) {
  GPU(handle);
  *minor = gpus.size() - 1 - index;
  return OK;
}

int nvmlDeviceGetPciInfo_v3(uintptr_t handle, PciInfo* pci) {
  GPU(handle);
  describe_pci(bus_of(index), pci);
  return OK;
}

int nvmlDeviceGetMigMode(uintptr_t handle, unsigned* current, unsigned* pending) {
  GPU(handle);
  if (gpu.state != "mig" && gpu.links.size() <= 6) return NOT_SUPPORTED;  // as before the A100
  *current = *pending = gpu.state == "mig";
  return OK;
}

int nvmlDeviceGetNvLinkState(uintptr_t handle, unsigned link, unsigned* active) {
  LINK(handle, link);
  *active = remote != "-";
  return OK;
}

int nvmlDeviceGetNvLinkRemoteDeviceType(uintptr_t handle, unsigned link, unsigned* type) {
  LINK(handle, link);
  if (remote == "u") return NOT_SUPPORTED;
  *type = remote == "s" ? 2 : remote == "-" || remote == "v" ? 0xff : 0;
  return OK;
}

int nvmlDeviceGetNvLinkRemotePciInfo_v2(uintptr_t handle, unsigned link, PciInfo* pci) {
  LINK(handle, link);
  if (remote == "-" || remote == "u") return NOT_SUPPORTED;
  describe_pci(remote == "s" ? 0xf0 + link % 6 : isdigit(remote[0]) ? bus_of(stoi(remote)) : 0xff, pci);
  return OK;
}

int nvmlDeviceGetP2PStatus(uintptr_t handle, uintptr_t other, unsigned capability, unsigned* status) {
  GPU(handle);
  if (!other || other > gpus.size() || capability > 4) return INVALID_ARGUMENT;
  *status = gpu.state == "ok" && gpus[other - 1].state == "ok" ? 0 : 5;
  bool is_linked = has_link(gpu, std::to_string(other - 1)) || (is_switched(gpu) && is_switched(gpus[other - 1]));
  if (capability == 2 && !is_linked) *status = 5;  // reads work over PCIe too, but this is NVLink
  return OK;
}

}  // extern "C"
