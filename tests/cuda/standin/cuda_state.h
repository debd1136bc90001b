// A stand-in libcuda.so.1, for the real cuda-python bindings to load. This is its shared state.
//
// Device memory is memfd, mapped at the very addresses that the API deals in. It is stricter
// than a real driver: what cuda.h forbids or leaves undefined fails at once.
//
//   STANDIN_NODE      a file with one line for each GPU (see nvml.cpp); without it, no driver
//   STANDIN_VERSION   the driver's CUDA version (13000)
//   STANDIN_FAIL      the name of one call that fails as it would with a GPU's device node missing
//   STANDIN_NO_VMM    the GPUs lack virtual memory management
//   STANDIN_BLACKWELL the GPUs have compute capability 10 and not 9, here and in NVML
//   STANDIN_DRY       memory is not filled, and copies are counted but not checked or made
//   STANDIN_UNIT      the bytes in which memory is mapped (2 MiB); less makes awkward shapes cheap
//   STANDIN_RUNS_ON   copies that wait behind standinKeepBusy are made even if their process dies
#pragma once
#include <cuda.h>

#include <cstdlib>
#include <map>
#include <mutex>
#include <string>
#include <vector>

struct CUctx_st {
  int gpu;  // its index on the node, which is not its ordinal
};

struct Range {
  CUdeviceptr start;
  size_t size;
};

// Recursive, since a host function may drop the last reference to a tensor.
inline std::recursive_mutex big_lock;
inline thread_local std::vector<CUcontext> context_stack;
inline thread_local long num_calls;
inline std::vector<int> visible_gpus;
inline bool initialized;
inline size_t total_bytes = size_t{80} << 30;
inline const bool dry = getenv("STANDIN_DRY");

// Entry points by name, then by the CUDA version that introduced that signature.
inline std::map<std::string, std::map<int, void*>> entry_points;

#define EXPORT(name, version, function) \
  static const bool exported_##function = (entry_points[name][version] = (void*)function)

#define REQUIRE(condition, error) \
  if (!(condition)) return CUDA_ERROR_##error

#define TRY(call) \
  if (CUresult status = (call)) return status

#define ENTER                       \
  std::lock_guard guard(big_lock);  \
  num_calls++;                      \
  REQUIRE(initialized, NOT_INITIALIZED)

#define ENTER_CONTEXT \
  ENTER;              \
  REQUIRE(!context_stack.empty(), INVALID_CONTEXT)

inline int current_gpu() { return context_stack.back()->gpu; }

bool is_accessible(Range range);        // mapped, and granted to the current context's GPU
bool is_in_one_allocation(Range range);  // one reservation, or one piece of pinned memory
bool is_in_queued_work(Range range);
void leave_queued_work_to_an_heir();
CUresult check_no_capture_forbids_it();  // for calls that allocate or wait
