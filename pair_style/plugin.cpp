// Registers the pair style when LAMMPS loads this library as a plugin.
#include <mpi.h>

#include <cstdio>
#include <string>
#include <vector>

#include "library.h"
#include "pair_mlip.h"

namespace {

// What LAMMPS expects of a plugin. The LAMMPS on PyPI does not install the header that declares it.
struct PluginRecord {
  const char* version;
  const char* style;
  const char* name;
  const char* info;
  const char* author;
  void* (*create)(void* lammps);
  void* handle;
};

void* create_pair(void* lammps) {
  return new LAMMPS_NS::PairMLIP(static_cast<LAMMPS_NS::LAMMPS*>(lammps));
}

// MPI libraries fall into two families, whose handles differ in size.
std::string mpi_family(bool is_open_mpi) { return is_open_mpi ? "Open MPI" : "an MPICH-like MPI"; }

#ifdef OPEN_MPI
constexpr bool kBuiltForOpenMpi = true;
#else
constexpr bool kBuiltForOpenMpi = false;
#endif

std::string integer_sizes(int tag_bytes, int big_bytes) {
  return std::to_string(8 * tag_bytes) + "-bit atom IDs and " + std::to_string(8 * big_bytes) +
         "-bit counts";
}

// What differs from the build, or nothing. Only C interfaces are safe here: classes change layout.
std::string mismatch(void* lammps) {
  std::vector<char> mpi(1 << 14);  // longer than any family's MPI_MAX_LIBRARY_VERSION_STRING
  int length = 0;
  MPI_Get_library_version(mpi.data(), &length);
  const std::string built_and_found[][2] = {
      {"LAMMPS " + std::to_string(MLIP_LAMMPS_VERSION),
       "LAMMPS " + std::to_string(lammps_version(lammps))},
      {mpi_family(kBuiltForOpenMpi),
       mpi_family(std::string(mpi.data()).find("Open MPI") != std::string::npos)},
      {integer_sizes(sizeof(LAMMPS_NS::tagint), sizeof(LAMMPS_NS::bigint)),
       integer_sizes(lammps_extract_setting(lammps, "tagint"),
                     lammps_extract_setting(lammps, "bigint"))}};
  for (const auto& [built, found] : built_and_found) {
    if (built != found) return "It was built for " + built + ", and this program has " + found;
  }
  return "";
}

}  // namespace

extern "C" __attribute__((visibility("default"))) void lammpsplugin_init(void* lammps, void* handle,
                                                                         void* register_plugin) {
  if (const std::string difference = mismatch(lammps); !difference.empty()) {
    std::fprintf(stderr,
                 "torchmlip: pair_style mlip is not available. %s. Use the lmp of 'pip install "
                 "\"torchmlip[lammps]\"', or build the plugin for this one with CMake.\n",
                 difference.c_str());
    return;
  }
  // The MTP package calls its style `mlip` too. It keeps that name, and ours has a second one.
  for (const char* name : {"mlip", "torchmlip"}) {
    if (lammps_has_style(lammps, "pair", name)) continue;
    PluginRecord record{static_cast<LAMMPS_NS::LAMMPS*>(lammps)->version,
                        "pair",
                        name,
                        "Machine-learned potentials from torchmlip model files",
                        "the torchmlip developers",
                        create_pair,
                        handle};
    reinterpret_cast<void (*)(PluginRecord*, void*)>(register_plugin)(&record, lammps);
  }
}
