#include "engine/model_file.h"

#include <cstdlib>

#include "engine/archive.h"
#include "engine/gpu/gpu.h"
#include "engine/json.h"
#include "engine/planned_model.h"

namespace torchmlip {
namespace {

constexpr char kMetadata[] = "extra/metadata.json", kPlan[] = "extra/plan.json";

}  // namespace

void refuse_as_damaged(const std::string& path, const std::string& cause) {
  throw std::runtime_error(path + " is damaged: " + cause +
                           ". Copy the file again, or export it again with 'mlip-deploy build'.");
}

// Without parsing the rest, which a later format may have changed.
void require_readable_version(const std::string& metadata, const std::string& path) {
  const size_t colon = metadata.find(':', metadata.find("\"format_version\""));
  const long version =
      colon == std::string::npos ? 0 : std::strtol(metadata.c_str() + colon + 1, nullptr, 10);
  if (version < 1) {
    throw std::runtime_error(path +
                             " is not a torchmlip model file, or is cut off. Use the model.pt of a "
                             "run folder, or make one with 'mlip-deploy build'.");
  }
  if (version > kFormatVersion) {
    throw std::runtime_error(path + " has format version " + std::to_string(version) +
                             ", and this torchmlip reads up to version " +
                             std::to_string(kFormatVersion) + ". Upgrade torchmlip.");
  }
}

std::unique_ptr<Model> open_plan(const std::string& path, Backend& backend) {
  Archive archive(path);
  const auto& entries = archive.entries();
  if (!entries.contains(kMetadata)) require_readable_version("", path);
  if (entries.at(kMetadata).is_compressed && !entries.contains(kPlan)) return nullptr;
  std::string plan, arrays;
  try {
    const std::string metadata = archive.read(kMetadata);
    require_readable_version(metadata, path);
    if (metadata.find("\"plan\": {") == std::string::npos && !entries.contains(kPlan))
      return nullptr;
    const Json pointer = Json::parse(metadata)["plan"];
    plan = archive.read(kPlan);
    require(pointer["checksum"].integer(0, UINT32_MAX) == crc32_of(plan),
            "its plan is not the exported one");
    const std::string& record = pointer["arrays"].text();
    arrays = archive.read(record);
    for (const auto& [name, entry] : entries) {
      if (!entry.is_compressed && name != record) archive.read(name);  // for its checksum
    }
  } catch (const PlanError& error) {
    refuse_as_damaged(path, error.what());
  }
  return model_from_plan(plan, std::move(arrays), path, backend);
}

std::unique_ptr<Model> open_on(const std::string& device, int node_rank,
                               const std::function<std::unique_ptr<Model>(Backend&)>& open) {
  GpuChoice choice = choose_gpu(device, node_rank);
  std::unique_ptr<Model> model;
  try {
    model = open(choice.gpu == kNoGpu ? host_backend() : gpu_backend(choice.gpu));
  } catch (const GpuError& error) {
    if (device == "cuda") throw;
    choice.remarks.push_back("GPU " + std::to_string(choice.gpu) + " is passed over. " +
                             error.what());
    model = open(host_backend());
  }
  if (model) dynamic_cast<PlannedModel&>(*model).note_passed_over(choice.remarks);
  return model;
}

std::unique_ptr<Model> open_model(const std::string& path) {
  if (!std::ifstream(path)) throw std::runtime_error("Cannot open the model file " + path + ".");
  if (std::unique_ptr<Model> model = open_plan(path)) return model;
  throw std::runtime_error(
      path +
      " has no plan, so it needs libtorch. If it is an older file of PACE, MACE, "
      "ICTP or LEIGNN, export it again with 'mlip-deploy build'.");
}

}  // namespace torchmlip
